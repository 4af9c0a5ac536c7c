"""What a filter holds between two cycles, and how it settles what waited for the readings."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.analysis.local_domains import LocalDomains
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.analysis.taper import within_reach
from mgenkf_torch.analysis.update import Localiser
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.errors import require
from mgenkf_torch.filters.health import Health
from mgenkf_torch.filters.learner import Learner
from mgenkf_torch.filters.reruns import Reruns
from mgenkf_torch.filters.steered import CoarserRun, FineRun
from mgenkf_torch.filters.stored import upgraded
from mgenkf_torch.guesses import Guesser
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.levels import Level, Piece
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Source
from mgenkf_torch.planning.plan import Plan
from mgenkf_torch.planning.steps import fitted_step
from mgenkf_torch.priors.parameters import Parameter, ParameterSpace, as_gaussian
from mgenkf_torch.randomness import Seed, Streams, batch_shape
from mgenkf_torch.stages.base import PastState, Setup, Stage
from mgenkf_torch.stopwatch import Stopwatch


class Ensemble:
    """A filter's constructor makes the parts that are only declared here."""

    spin_up: float
    _setup: Setup
    _cadence: Cadence
    _streams: Streams
    _first: Tensor
    """The members' first states, before the model prepared them."""
    _first_theta: Tensor
    _state: Tensor
    _theta: Tensor
    _fine: FineRun | None = None
    _coarser: CoarserRun | None = None
    _learner: Learner | None = None
    _reruns: Reruns | None = None

    def __init__(self, plan: Plan, start_time: float, seed: Seed) -> None:
        self.plan, self.model, self.members, self.seed = plan, plan.model, plan.members, seed
        self.reforecast, self.lag = plan.reforecast, plan.lag
        self.adaptation = plan.adaptation if plan.adaptation.active else None
        self.time, self.cycles, self.batch = float(start_time), 0, batch_shape(seed)
        self.start_time = self.time
        self.health, self.stopwatch, self._guesser = Health(seed), Stopwatch(), Guesser()
        self.stages: dict[str, Stage] = {}
        self._level, self._pieces = Level(plan.model), list[Piece]()
        self._sensors: list[Sensors] = []
        """Those that are assimilated, and any held-out ones that the levels must read on their way."""
        self._held: Sensors | None = None
        self._times: np.ndarray | None = None
        """Of all readings, where they are known in advance."""
        self._correlated = self._steps_fitted = False
        self._chose_steps_of: list[Model] = []

    @property
    def ensemble(self) -> Tensor:
        """The members, `(*batch, member, *grid.shape)`."""
        return self._state.unflatten(-1, self.model.grid.shape)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each parameter's members, `(*batch, member)`; a field's have the ensemble's grid as further axes.

        A law's are one function, which gives `(*batch, member, point)` for inputs `(point,)`.
        """
        space, named = self._setup.parameters, self._named(self._theta)
        shaped = {name: named[name][..., 0] for name in space.names}
        shaped |= {name: named[name].unflatten(-1, self.model.grid.sites.shape) for name in space.fields}
        return shaped | {name: named[name] for name in space.laws}

    @property
    def unknowns(self) -> tuple[ParameterSpace, Tensor]:
        """What the columns of θ stand for, and θ."""
        return self._setup.parameters, self._theta

    @property
    def past(self) -> list[PastState]:
        return [PastState(*each) for each in self._remembered("past_states", ())]

    @property
    def counts(self) -> dict[str, Tensor]:
        never = self._setup.zero[..., 0, 0].long()
        counts = {name: self._remembered(name, never) for name in ("rejected_readings", "ensemble_restarts")}
        return counts | (self._reruns.counts if self._reruns else {})

    @property
    def next_after(self) -> float:
        """A reading at the very start is still to come; later ones at the present time have been seen."""
        return self.time if self.cycles else math.nextafter(self.time, -math.inf)

    def priors(self, experiment: int = 0) -> dict[str, Parameter]:
        """With the bounds that are in force, and one experiment's mean and std."""
        space = self._setup.parameters
        stds = space.prior_std.reshape(math.prod(self.batch), space.width)[experiment].tolist()
        means = space.centre.reshape(math.prod(self.batch), space.width)[experiment].tolist()
        moments = zip(space.names, means, stds, strict=False)
        return {name: as_gaussian(space.priors[name], mean, std) for name, mean, std in moments}

    def first_guess(self, coarse: bool = False) -> tuple[Model, Tensor, dict[str, Tensor], float]:
        """What was known before any reading: the finest model, its unprepared flat state, its parameters, and when."""
        fine = None if coarse else self._fine
        model, state = (fine.level.model, fine.first) if fine else (self.model, self._first)
        named = self._setup.parameters.named(self._first_theta.detach().mean(-2, keepdim=True), model.grid)
        return model, state.detach().mean(-2, keepdim=True), named, self.start_time - self.spin_up

    def inflated_reach(self, sensors: Sensors) -> np.ndarray | None:
        """Which entries the sensors act on, if the rest are inflated all the same."""
        space, localisation, inflation = self.model.grid, self.plan.localisation, self.plan.inflation
        if localisation is None or not (inflation.factor > 1 or inflation.adaptive):
            return None
        return within_reach(space, sensors.positions, localisation.half_widths(space))

    def _named(self, theta: Tensor) -> dict[str, Tensor]:
        return self._setup.parameters.named(theta, self.model.grid)

    def _remembered(self, name: str, default: Any) -> Any:
        return next((stage.memory[name] for stage in self.stages.values() if name in stage.memory), default)

    def check_source(self, source: Source) -> None:
        """Complete the plan, and raise now what the first analysis would."""
        require(
            source.batch in ((), self.batch),
            "the twin and the filter have different numbers of seeds; give both the same",
        )
        source.take_as_laws([*self._setup.parameters.laws, *self._setup.parameters.known])
        self._held, self._times = source.held_out and source.held_out.sensors, getattr(source, "times", None)
        self._sensors = []
        self._meet(source.sensors_as_read, source.correlation is not None, source.interval(self.time))

    def _meet(self, sensors: Sensors, correlated: bool, interval: float) -> None:
        if self._chose_steps_of and not self._steps_fitted and interval > 0:
            steps = [
                fitted_step(each.dt or interval, interval, each.grid, self.model.grid) for each in self._chose_steps_of
            ]
            self.load_state_dict(self.state_dict() | {"steps": steps})
        known = self._sensors[0] if self._sensors else None
        if known is sensors and correlated == self._correlated:
            return
        read = [sensors, self._held] if self._held else [sensors]
        self._sensors = [sensors] if all(each.instantaneous for each in read) else read
        for level in (self._level, *([self._fine.level] if self._fine else [])):
            level.check(read)
        if known is None or correlated != self._correlated or not np.array_equal(known.positions, sensors.positions):
            self.plan, self._correlated = self.plan.for_sensors(sensors, correlated), correlated
            self._start_stages()
            self._localise(sensors.positions)
        count = sum(map(len, self._sensors))
        require(
            all(piece.integral.shape[-1] == count for piece in self._pieces),
            "the sensors have changed within a window; keep the same ones, with NaN for a missing value",
        )

    def _localise(self, positions: np.ndarray) -> None:
        space, localisation, parameters = self.model.grid, self.plan.localisation, self._setup.parameters
        self._update_theta = ParameterUpdater(parameters, localisation if parameters.fields else None, positions)
        self._localiser = localisation.localiser(space, positions) if localisation else None
        self._readings_localiser: Localiser | None = None
        if localisation and not all(each.instantaneous for each in self._sensors):
            points = np.concatenate([each.positions for each in self._sensors])
            self._readings_localiser = LocalDomains(space, positions, localisation.half_widths(space), points)

    def _start_stages(self) -> None:
        """A stage is known by its class, and keeps its memory when the plan changes."""
        earlier, self.stages = self.stages, {}
        for stage in self.plan.stages:
            name = type(stage).__name__
            while name in self.stages:
                name += "'"
            self.stages[name] = stage.started(self._setup)
            if name in earlier:
                self.stages[name].memory = earlier[name].memory

    def _start_reruns(self, best: FineRun) -> None:
        self._reruns = Reruns(self.plan, self._setup, best, self._state, self._theta, self.time, self.spin_up)

    def _build_on_steps(self) -> None:
        """Make the parts that depend on the models' time steps."""

    def _undoing(self) -> Callable[[], None] | None:
        """A function that takes back a forecast and an analysis, if no model keeps a history of its own."""
        runs = [(run, run.now, run.theta) for run in (self._fine, self._coarser) if run]
        models = self.model, *(run.level.model for run, *_ in runs)
        if not all(model.rewindable and not model.runs_programs for model in models):
            return None
        memories = [(stage, dict(stage.memory)) for stage in self.stages.values()]
        pieces, streams = self._pieces, self._streams.state_dict()

        def undo() -> None:
            for run, now, theta in runs:
                run.now, run.theta = now, theta
            for stage, memory in memories:
                stage.memory = memory
            self._pieces = pieces
            self._streams.load_state_dict(streams)

        return undo

    def state_dict(self) -> dict[str, Any]:
        """Everything that changes as the filter runs: tensors, numbers, lists and dicts."""
        state = {
            "time": self.time,
            "cycles": self.cycles,
            "seen": self._cadence.seen,
            "steps": [each.dt for each in self._chose_steps_of] if self._steps_fitted else None,
            "ensemble": self._state,
            "parameters": self._theta,
            "pieces": self._pieces,
            "stages": {name: dict(stage.memory) for name, stage in self.stages.items()},
            "health": self.health.state_dict(),
            "streams": self._streams.state_dict(),
        }
        if self._fine:
            state |= {"fine": self._fine.now.state, "fine_pieces": self._fine.now.pieces, "psi": None, "inner": None}
            state |= {"coarser": self._coarser.state_dict() if self._coarser else None}
        state |= {"reruns": self._reruns.state_dict()} if self._reruns else {}
        return state | (self._learner.state_dict() if self._learner else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = state if "stages" in state else upgraded(state, self.state_dict())
        require(
            ("reruns" in state) == bool(self._reruns),
            f"the stored filter had another update than {self.plan.update}; give this one the same update",
        )
        for name in self.stages:
            # A stage that waits for the sensors may be missing on either side, but remembers nothing.
            waits = "inflation" in self.plan.chosen and name == "Relaxation"
            # An earlier release did not look for a misfit, so the search starts here.
            known = waits or name == "LastingMisfit" or name in state["stages"]
            require(known, f"the stored filter had no stage {name}; build this one as it was")
        if state["steps"] and self._chose_steps_of:
            for model, dt in zip(self._chose_steps_of, state["steps"], strict=True):
                model.use_step(dt)
            self._steps_fitted = True
            self._build_on_steps()
        self.time, self.cycles, self._cadence.seen = state["time"], state["cycles"], state["seen"]
        self._state, self._theta = state["ensemble"].to(self._state), state["parameters"].to(self._state)
        self._pieces = [Piece(*each) for each in state["pieces"]]
        for name, stage in self.stages.items():
            stage.memory = dict(state["stages"].get(name, {}))
        self.health.load_state_dict(state["health"])
        self._streams.load_state_dict(state["streams"])
        if self._fine:
            theta = self._theta.mean(-2, keepdim=True)
            self._fine.load_state_dict({"state": state["fine"], "pieces": state["fine_pieces"], "theta": theta})
        if self._reruns:
            self._reruns.load_state_dict(state["reruns"])
        if self._learner:
            self._learner.load_state_dict(state)
        if self._coarser and state["coarser"]:
            self._coarser.load_state_dict(state["coarser"])
        elif self._coarser:
            self._coarser.start(self.time)
