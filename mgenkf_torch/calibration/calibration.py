"""A calibration: run the members, run their mean on the fine grid, update, and again."""

import contextlib
import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.calibration.carrying import Carrying
from mgenkf_torch.calibration.half_width import best_half_width
from mgenkf_torch.calibration.inner_loop import InnerLoop
from mgenkf_torch.calibration.levels import Asking, Outcome, Request, Simulation, beyond
from mgenkf_torch.calibration.progress import Progress
from mgenkf_torch.calibration.smoothers import IterativeSmoother, MultipleAssimilation, Trial
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.priors.sampling import modes_holding
from mgenkf_torch.randomness import generator
from mgenkf_torch.survival import Survival, redrawing, redrawing_weights, too_many


class Runs(NamedTuple):
    """Those of one trial: of the members and then their mean, which of these failed, and of the fine model."""

    coarse: Outcome
    failed: Tensor
    fine: Outcome | None
    comparable: float = math.inf
    """As in a `Trial`."""


class Calibration(Progress):
    """The moves of an iteration."""

    def _failed(self, predicted: Tensor) -> Tensor:
        """A member's size is its distance from the median readings, which is at least their error."""
        broken = ~self.record.finite(predicted)
        whitened = self.record.whiten(predicted).masked_fill(broken[:, None], math.nan)
        distances = (whitened - whitened.nanmedian(0).values).norm(dim=-1, keepdim=True)
        return Survival().outliers(distances + 1, broken)[0]

    @property
    def _fine_run_is_due(self) -> bool:
        """ES-MDA cannot take a step again, so after the first run it saves the others for its end."""
        if not isinstance(self.smoother, MultipleAssimilation) or self.smoother.spent or not self.bias.places:
            return self._spare_runs > 0
        ends_by_itself = self.half_width or self.settings.iterations
        return bool(ends_by_itself) and self._spare_runs > self.most_iterations - len(self.rows)

    def _fine_run(self, centre: Tensor) -> Asking[Outcome | None]:
        if self.fine is None or not self._fine_run_is_due:
            return None
        try:
            outcome = yield Request(self.fine, centre)
            if not self.record.finite(outcome.predicted):
                raise DivergenceError("it blew up; lower its time step, or narrow the priors")
        except DivergenceError as error:
            if not self.bias.places:
                raise DivergenceError(f"the first fine run failed: {error}") from None
            warnings.warn(f"a fine run failed, and the earlier ones stand in for it: {error}", stacklevel=2)
            return None
        return outcome.of(0)

    def _compare(self, place: Tensor, fine: Outcome, coarse: Outcome) -> None:
        assert self.fine is not None
        self.bias.add(place, *beyond(self.fine, fine, coarse))
        if self.inner and self.record.finite(fine.predicted):
            self.inner.remember(place, fine)

    def _explore(self, smoother: IterativeSmoother) -> Asking[None]:
        """Near the end, spare fine runs measure the slopes of the bias. A few would make no dent in a field."""
        modes = modes_holding(self.space.factors, 1.0)
        if not (self.fine and self.bias.places and modes < self.settings.fine_runs and self._spare_runs):
            return
        # Where a lesson has mended the slopes, they are not worth most of the fine runs.
        mended = self.lesson is not None and self.bias.slope_error() ** 2 < self._tuning.unexplored
        if self._unconfirmed or (mended and self.settings.are_many(modes)):
            return
        members = smoother.destination(self._whitened_bias)
        if members is None or not len(places := members.mean(0) + self.bias.unexplored(members)[: self._spare_runs]):
            return
        # A probe that fails is only a lost sample.
        with contextlib.suppress(DivergenceError):
            fine = yield Request(self.fine, places)
            coarse = yield Request(self.ensemble, places, self.lesson)
            for run, place in enumerate(places):
                self._compare(place, fine.of(run), coarse.of(run))

    def _checked(self, coarse: Outcome) -> Tensor:
        """Which of the members, and lastly their mean, have failed."""
        failed = self._failed(coarse.predicted)
        if too_many(lost := failed[:-1].numpy(force=True), self._tuning.most_failed):
            raise DivergenceError(
                f"{lost.sum()} of {len(lost)} members failed; narrow the priors, or lower the time step"
            )
        return failed

    def _plain_runs(self, theta: Tensor) -> Asking[Runs]:
        """`theta` holds the members and then their mean. The fine run is spared if they fail."""
        coarse = yield Request(self.ensemble, theta)
        failed = self._checked(coarse)
        if fine := None if failed[-1] else (yield from self._fine_run(theta[-1:])):
            self._compare(theta[-1], fine, coarse.of(-1))
        return Runs(coarse, failed, fine)

    def _misfit(self, predicted: Tensor) -> float:
        """χ², or for several members its median."""
        return float((self.record.whiten(predicted) - self.record.values).square().sum(-1).median())

    def _may_wait(self) -> bool:
        """Whether the steps are still long, and there are iterations enough to put a fine run off."""
        assert self.smoother is not None
        plenty = self._spare_runs <= self.most_iterations - len(self.rows)
        return plenty and not (self.smoother.converged or self.smoother.done)

    def _is_far(self, misfit: float) -> bool:
        """Whether the coarse model misses the readings by far more than the grids differ."""
        differences = self.plain_bias(states=False).differences
        bias = float(self.record.whiten(differences[-1]).square().sum()) if differences else math.inf
        return not misfit <= len(self.record.values) + self._tuning.far**2 * bias

    def _survives(self, centre: Tensor) -> Asking[bool]:
        """Where the coarse model blows up, the fine one is not tried."""
        try:
            return bool(self.record.finite((yield Request(self.ensemble, centre)).predicted))
        except DivergenceError:
            return False

    def _taught_runs(self, inner: InnerLoop, theta: Tensor) -> Asking[Runs]:
        """The fine run comes first, so that the members run with its lesson. Far from the fit it is put off."""
        centre, smoother, comparable, waits = theta[-1:], self.smoother, math.inf, False
        if not self.bias.places and not (yield from self._survives(centre)):
            return (yield from self._plain_runs(theta))
        if isinstance(smoother, IterativeSmoother) and smoother.can_step_back:
            if smoother.keeps_its_slopes and self.fits["confirmed"]:
                return (yield from self._carried_runs(theta))
            if self._spare_runs and (self._may_wait() or not self.fits["confirmed"]):
                alone = yield Request(self.ensemble, centre, inner.lesson)
                misfit = self._misfit(alone.predicted + self.bias(centre))
                waits = self._may_wait() and self._is_far(misfit)
                comparable = math.inf if self.fits["confirmed"] else misfit
        fine = None if waits else (yield from self._fine_run(centre))
        if fine:
            inner.remember(centre[0], fine)
            given = centre, self.experiment, fine.path, inner.lesson
            self.bias = yield from inner.offer(self.stopwatch.timed("training", self.ensemble.learn, *given))
        if inner.lesson is not None:
            with contextlib.suppress(DivergenceError):
                coarse = yield Request(self.ensemble, theta, inner.lesson)
                return Runs(coarse, self._checked(coarse), fine, comparable)
            self.bias = yield from inner.unlearn()
        coarse = yield Request(self.ensemble, theta)
        return Runs(coarse, self._checked(coarse), fine, comparable)

    def _carried_runs(self, theta: Tensor) -> Asking[Runs]:
        """After a short step only the mean runs again, and the members are carried along."""
        centre = yield Request(self.ensemble, theta[-1:], self.lesson)
        carrying = Carrying(self.fits["theta"], theta[:-1])
        predicted = carrying(self.fits["uncorrected"])
        predicted = torch.cat([predicted - predicted.mean(0) + self.fits["bend"] + centre.predicted, centre.predicted])
        states = None if centre.state is None else torch.cat([carrying(self.fits["states"]), centre.state])
        failed = self._checked(coarse := Outcome(predicted, states))
        if fine := (yield from self._fine_run(theta[-1:])):
            self._compare(theta[-1], fine, centre.of(0))
        return Runs(coarse, failed, fine)

    def _trial(self, members: Tensor) -> Asking[tuple[Trial, dict[str, Any]]]:
        centre, count = members.mean(0, keepdim=True), len(members)
        theta = torch.cat([members, centre])
        coarse, failed, fine, comparable = (
            yield from self._taught_runs(self.inner, theta) if self.inner else self._plain_runs(theta)
        )
        (predicted, states, _), lost, flags = coarse, failed[:count], failed[:count].numpy(force=True)
        self.counts["replaced_members"] += int(flags.sum())
        random = generator(self.settings.seed, "repair", len(self.rows))
        repair = redrawing(lost, members.new_tensor(redrawing_weights(flags, random))) if flags.any() else torch.clone
        corrected = (predicted[:count] + self.bias(members))[~lost]
        at_centre = corrected.mean(0) if failed[-1] else predicted[-1] + self.bias(centre).squeeze(0)
        fits: dict[str, Any] = {"members": corrected, "centre": at_centre, "confirmed": bool(fine) and not failed[-1]}
        fits |= {"theta": members[~lost], "uncorrected": predicted[:count][~lost]}
        fits |= {"states": None if states is None else states[:count][~lost]}
        fits |= {"bend": fits["uncorrected"].mean(0) - predicted[-1]}
        if self.smoother is None:
            self._keep_alone(fine or coarse.of(-1), "coarse" if fine is None else "fine")
            self.fits["prior"] = corrected
        misfit, usual = map(self._misfit, (at_centre, corrected))
        return Trial(repair(self.record.whiten(predicted[:count])), repair, misfit, usual, comparable), fits

    def _keep_alone(self, run: Outcome, level: str) -> None:
        """The model left alone is its run at the priors' centre."""
        state = None if run.state is None else run.state.clone()
        self.fits |= {"alone": run.predicted.clone(), "alone_state": state, "alone_level": level}

    def _chosen_half_width(self, trial: Trial) -> Asking[float | None]:
        """Members that span the prior need none."""
        space, grid = self.space, self.ensemble.grid
        wanted = self.settings.localisation == "auto" and self.settings.method != "ies" and self.record.can_localise
        if self.spans_prior or not (wanted and space.spaces and grid):
            return None
        stream = self._streams["tests"]
        tests = space.draw(stream, self._tuning.spare_members, independent=True)
        predicted = (yield Request(self.ensemble, tests)).predicted
        readings = self.record.whiten(predicted) + stream.normal(len(tests), len(self.record.values))
        sound, prior = ~self._failed(predicted), (trial.repair(self.prior), trial.predicted)
        sizes = float(grid.lengths.max()), max(grid.cell_size, self.record.widest_box / 2)
        return best_half_width(self._updater, prior, (tests[sound], readings[sound]), self._weights, *sizes)

    def _whitened_bias(self, theta: Tensor) -> Tensor:
        return self.record.whiten(self.bias(theta)) if self.bias.places else theta.new_zeros(())

    def iteration(self) -> Asking[None]:
        """One trial and one update. The trial's figures are added to `rows`."""
        members, trial, fits = self.members, None, dict[str, Any]()
        step = self.smoother.step if self.smoother else 0.0
        if isinstance(self.smoother, MultipleAssimilation) and self.smoother.spent and not self.half_width:
            # ES-MDA cannot take a step again, so Gauss-Newton checks where it ended, and goes on if that is wrong.
            self.smoother = IterativeSmoother(self.prior, self.record.values, self._tuning, members)
        try:
            trial, fits = yield from self._trial(members)
        except DivergenceError as error:
            # Only the iterative smoother can take a step back.
            if not (isinstance(self.smoother, IterativeSmoother) and self.smoother.can_step_back):
                raise
            warnings.warn(f"a step was taken back, as {error}", stacklevel=2)
        if self.smoother is None:
            assert trial is not None
            self.half_width = self.half_width or (yield from self._chosen_half_width(trial))
            self.smoother = self._new_smoother(self.method == "ies")
        self.smoother.take(trial)
        self.fits = self.fits | fits if self.smoother.accepted else self.fits
        if self.inner and self.smoother.accepted:
            self.inner.accept()
            self._distances.follow(fits["theta"], fits["uncorrected"])
        elif self.inner:
            self.bias = yield from self.inner.step_back()
        if isinstance(self.smoother, IterativeSmoother):
            yield from self._explore(self.smoother)
        self.smoother.advance(self._whitened_bias, self.most_iterations - len(self.rows))
        values = self.space.values(members)
        row: dict[str, Any] = {
            "parameter_mean": values.mean(0).tolist(),
            "parameter_std": values.std(0).tolist() if values.numel() else [],
        }
        row |= {"chi_square": (math.nan if trial is None else trial.misfit) / len(self.record.values), "step": step}
        self.rows = [*self.rows, row | {"accepted": int(self.smoother.accepted), "fine_runs": self.counts["fine_runs"]}]

    def completion(self) -> Asking[None]:
        """Makes the runs whose states the checkpoint of an earlier release lacks. At most one is a fine one."""
        if "alone" not in self.fits:
            # A member beside it keeps the call from failing as a whole.
            both = torch.stack([self.prior.mean(0), self.fits["theta"][0]])
            self._keep_alone((yield Request(self.ensemble, both)).of(0), "coarse")
        if not (isinstance(self.fine, Simulation) and self.bias.places):
            return
        if self.bias.states[run := self.bias.nearest(self.members.mean(0))] is None:
            fine = yield Request(self.fine, self.bias.places[run][None])
            coarse = yield Request(self.ensemble, self.bias.places[run][None], self.lesson)
            self.bias.states[run] = beyond(self.fine, fine.of(0), coarse.of(0))[1]
