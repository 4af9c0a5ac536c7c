"""The ensemble Kalman filter on one grid, with joint or dual parameter estimation."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.devices import WORKING_COPIES, checked_device, require_memory
from mgenkf_torch.errors import InputError, require, require_count, require_kind, require_non_negative, require_positive
from mgenkf_torch.filters.cycle import Filter
from mgenkf_torch.filters.steered import FineRun
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.model import FieldSource, Model, first_field, prepared_flat, require_model
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.transfer import SameSpace
from mgenkf_torch.planning.plan import make_plan
from mgenkf_torch.planning.steps import extreme_members, longest_step
from mgenkf_torch.planning.switches import Adaptation
from mgenkf_torch.priors.parameters import ParameterSpace, Priors
from mgenkf_torch.randomness import Seed, Streams, batch_shape
from mgenkf_torch.stages.base import Setup, Stage
from mgenkf_torch.stages.inflation import Inflation
from mgenkf_torch.stages.own import check_stages


class EnKF(Filter):
    """Estimates the state, and any `parameters` jointly with it.

    Members start from `initial` plus noise `initial_std`, white or correlated over `initial_length`;
    `initial` may also be a whole ensemble. With `spin_up` they start that much earlier and run freely, which
    turns noise into states that the model can reach, such as a wake in every phase.

    Readings are assimilated from time `start` on, every `every`-th of them; one that is
    more than `gross_error` standard deviations from the forecast is rejected. `bounds` keeps the
    analysed state between two values. `localisation` acts on the state and on fields; other parameters see every
    sensor. `initial_std` and each of the `bounds` may hold one value per variable.
    With a `lag`, each analysis also revises that many earlier states, which a cycle gives as `past`.
    `stages` are your own, and act after the inflation.

    `update` is `state`, which includes the parameters, or `parameters`: then no state is ever changed, and the
    estimate is a run made again from the start. That is the default where a variable is `delicate` and only parameters
    are unknown. All such runs cost at most `reruns` (4) times one run.

    With `auto` the filter chooses the analysis, localisation and inflation that were left out, and its `adaptation`
    follows the innovations. Without it, this is the textbook filter. Print its `plan` to see what will run.

    A list of seeds runs a batch of independent experiments. `dtype` and `device` default to those
    of `initial` if it is a tensor, else to float64 on a GPU where there is one.
    """

    _said: dict[str, Any] = {"reforecast": False}  # noqa: RUF012
    """The settings of the plan that a subclass takes. `None` is left out."""

    def __init__(
        self,
        model: Model,
        initial: FieldSource = None,
        *,
        members: int | None = None,
        parameters: Priors | None = None,
        initial_std: Any = 0.0,
        initial_length: float | None = None,
        spin_up: float = 0.0,
        update: str = "auto",
        reruns: int | None = None,
        analysis: Analysis | None = None,
        localisation: Localisation | None = None,
        inflation: Inflation | None = None,
        bounds: tuple[Any, Any] | None = None,
        gross_error: float | None = None,
        start: float | None = None,
        every: int = 1,
        lag: int = 0,
        start_time: float = 0.0,
        auto: bool = False,
        adaptation: Adaptation | None = None,
        stages: Sequence[Stage] = (),
        seed: Seed = 0,
        dtype: torch.dtype | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        require_model("model", model)
        require_kind("analysis", analysis, Analysis, "ETKF()")
        require_kind("localisation", localisation, Localisation, "Localisation(half_width)")
        require_kind("inflation", inflation, Inflation, "Inflation(factor=1.05)")
        require_kind("adaptation", adaptation, Adaptation, "Adaptation()")
        require_kind("auto", auto, bool, "True")
        check_stages(stages)
        require_non_negative("spin_up", spin_up)
        require_count("lag", lag, least=0)
        if members is not None:
            require_count("members", members, least=2)
        if reruns is not None:
            require_count("reruns", reruns)
        if gross_error is not None:
            require_positive("gross_error", gross_error)
        said: dict[str, Any] = {"members": members, "analysis": analysis, "localisation": localisation}
        said |= {"inflation": inflation, "adaptation": adaptation, "gross_error": gross_error, "lag": lag}
        said |= {"own_stages": tuple(stages), "update": update, "reruns": reruns}
        said = {name: value for name, value in (said | self._said).items() if value is not None}
        field = first_field(initial, model)
        noise = FieldNoise(model.grid, initial_length, initial_std, "initial_std")
        known_start = not noise.active and (field.ndim == 1 or field.shape[-2] == 1)
        super().__init__(make_plan(model, parameters or {}, auto, said, known_start), start_time, seed)
        self.plan.check()
        self.spin_up, self._cadence = spin_up, Cadence(start, every, origin=self.time)

        given = isinstance(initial, Tensor) and initial.is_floating_point()
        dtype = dtype or (initial.dtype if given else torch.float64)
        device = checked_device(device or (initial.device if given else "auto"), dtype)
        if device.type == "cpu":
            numbers = (WORKING_COPIES + 2 * lag) * math.prod(batch_shape(seed)) * self.members * model.grid.size
            require_memory(numbers * dtype.itemsize, "use fewer members or a coarser grid")
        self._streams, bounded = Streams(seed, dtype, device), StateBounds(model.grid, bounds)
        field = field.to(dtype).to(device)
        self._first = state = bounded(self._first_ensemble(field, noise), bounded.totals(field))
        space = ParameterSpace(parameters or {}, self.batch, state, model.non_negative, model.grid)
        self._first_theta = self._theta = space.draw(self._streams("prior"), self.members)
        self._choose_step(model, field, noise, parameters or {})
        self._setup = Setup(model.grid, space, bounded, self._streams, torch.zeros_like(state[..., :1, :1]))
        self._state = self._prepared(state)
        if self.plan.fine is None:
            self._start_stages()
        if self.plan.fine is None and self.plan.update == "parameters":
            best = FineRun(model.apart("best"), SameSpace(), space, bounded)
            best.start(state.mean(-2, keepdim=True), self._theta.mean(-2, keepdim=True), self.time - spin_up)
            self._start_reruns(best)

    def _first_ensemble(self, field: Tensor, noise: FieldNoise) -> Tensor:
        shape = (*self.batch, self.members, self.model.grid.size)
        require(
            field.shape in (shape[-field.ndim :], (*self.batch, 1, shape[-1])),
            f"initial has leading axes {tuple(field.shape[:-1])}; give one field, or one per member ({self.members})",
        )
        if noise.active:
            field = field + noise(self._streams("initial state"), self.members)
        return field.expand(shape).contiguous()

    def _choose_step(self, model: Model, first: Tensor, noise: FieldNoise, priors: Priors) -> None:
        if model.awaits_step:
            corrected = model is self.model and self.plan.fine not in (None, model)
            extremes = extreme_members(model, first, [noise], priors)
            model.use_step(longest_step(model, extremes, self.model.grid, corrected))
            self._chose_steps_of.append(model)

    def _prepared(self, state: Tensor) -> Tensor:
        """The first states, which the model has put in order and checked."""
        if self.spin_up:
            try:
                self.model.check_span(self.time - self.spin_up, self.time)
            except InputError as error:
                raise InputError(f"the spin-up needs earlier boundary data, or must be shorter: {error}") from None
        return prepared_flat(self.model, state, self._named(self._theta), self.time - self.spin_up)


class DualEnKF(EnKF):
    """Updates the parameters first, forecasts again with them, then updates the state.

    Without the `reforecast` both updates use the first forecast. That is the default for a costly model, and
    the only way for a model that cannot be rewound. Other arguments as for `EnKF`.
    """

    def __init__(
        self, model: Model, initial: FieldSource = None, *, reforecast: bool | None = None, **options: Any
    ) -> None:
        self._said = self._said | {"reforecast": reforecast}
        super().__init__(model, initial, **options)
