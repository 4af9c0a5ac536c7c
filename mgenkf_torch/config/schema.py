"""The keys of an experiment file. docs/config.md describes each."""

import inspect
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, model_validator

from mgenkf_torch.calibration.settings import Settings
from mgenkf_torch.config.external_schema import EXTERNAL, OwnModelConfig
from mgenkf_torch.config.physics_schema import (
    FLOWS,
    AnyEquation,
    BoundariesConfig,
    EquationConfig,
    FileConfig,
    FlowConfig,
    ObstacleConfig,
    TextConfig,
)
from mgenkf_torch.config.section import Cells, Count, NonNegative, Position, Positive, Section, Span
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.corrections.neural import Neural
from mgenkf_torch.inner.enkf import InnerEnKF
from mgenkf_torch.inner.gradient import Gradient
from mgenkf_torch.inner.iterated import Iterated
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.planning.switches import Adaptation
from mgenkf_torch.stages.inflation import Inflation

_IMPLICIT, _LEGENDRE, _NEURAL = (
    {name: each.default for name, each in inspect.signature(kind).parameters.items()}
    for kind in (ImplicitModel, Legendre, Neural)
)


class VariableConfig(Section):
    name: str
    lower: float | None = None
    upper: float | None = None
    conserved: bool = False
    mixture: str | None = None
    delicate: bool = False


class GridConfig(Section):
    domain: Span | list[Span]
    periodic: bool | list[bool] = False
    variables: Count | list[VariableConfig] = 1
    coarse_dx: Positive | None = None
    fine_dx: Positive | None = None
    coarse_cells: Cells | None = None
    fine_cells: Cells | None = None
    restriction: Literal["auto", "inject", "average"] = "auto"
    loads: bool = False
    cfl: Positive | None = None
    speed: Positive | None = None
    dt: Positive | None = None
    fine_dt: Positive | None = None
    shorten: bool = False


class ImplicitConfig(Section):
    grids: Literal["fine", "both"] = "fine"
    implicitness: float = _IMPLICIT["implicitness"]
    smoother: Literal["gauss-seidel", "jacobi"] = _IMPLICIT["smoother"]
    sweeps: Count = _IMPLICIT["sweeps"]
    levels: Count | None = None
    tolerance: Positive | None = None
    max_cycles: Count = _IMPLICIT["max_cycles"]
    closing_iterations: Annotated[int, Field(ge=0)] = _IMPLICIT["closing_iterations"]
    keep_update: bool = _IMPLICIT["keep_update"]
    update_ratio: Count = _IMPLICIT["update_ratio"]


class InitialWaveConfig(Section):
    amplitude: float
    wavelength: Positive
    phase: float = 0.0


class DevelopConfig(Section):
    time: Positive
    std: NonNegative = 0.0
    length: Positive | None = None


class InitialConfig(FileConfig):
    column: str | list[str] | None = None
    value: float = 0.0
    waves: list[InitialWaveConfig] = []
    function: str | None = None
    velocity: list[float] | None = None
    from_readings: bool = False
    develop: DevelopConfig | None = None
    std: NonNegative | list[NonNegative] = 0.0
    length: Positive | None = None
    spin_up: NonNegative = 0.0


_PRIOR_KEYS = {"mean", "std", "lower", "upper", "walk", "values", "file", "along", "cells"}
_LAW_KEYS = {"ranges", "form", "size", "positive", "monotone", "fixed"}
# Those that each prior needs, and those that it may have.
_KEYS_OF_PRIOR: dict[str, tuple[set[str], set[str]]] = {
    "normal": ({"mean", "std"}, {"lower", "upper"}),
    "log-normal": ({"mean", "std"}, {"lower", "upper"}),
    "uniform": ({"lower", "upper"}, set()),
    "log-uniform": ({"lower", "upper"}, set()),
    "samples": (set(), {"values", "file"}),
    "law": ({"ranges", "mean", "std"}, _LAW_KEYS),
    "stored law": ({"file"}, set()),
    "known": (set(), {"function", "file"}),
}


class ParameterConfig(Section):
    prior: Literal["normal", "log-normal", "uniform", "log-uniform", "samples", "law", "known"] | None = None
    mean: float | None = None
    std: NonNegative | None = None
    lower: float | None = None
    upper: float | None = None
    walk: NonNegative = 0.0
    values: list[float] | None = None
    file: str | None = None
    length: Positive | list[Positive] | None = None
    along: str | None = None
    cells: Cells | None = None
    entry: str | list[str] | None = None
    ranges: Span | list[Span] | dict[str, Span] | None = None
    form: Literal["legendre", "neural"] | None = None
    size: Count | None = None
    positive: bool | None = None
    monotone: Literal["increasing", "decreasing"] | None = None
    fixed: list[list[float]] | None = None
    function: str | None = None

    @property
    def is_law(self) -> bool:
        return self.prior in ("law", "known")

    @property
    def is_plain(self) -> bool:
        """A Gaussian that is reflected at its bounds, and may walk."""
        return self.prior is None and self.length is None

    @model_validator(mode="after")
    def _check_keys(self) -> "ParameterConfig":
        kind = "stored law" if self.prior == "law" and self.file else self.prior or "normal"
        needed, optional = _KEYS_OF_PRIOR[kind]
        optional = optional | (
            {"walk"} if self.is_plain else {"along", "cells"} if self.length and not self.is_law else set()
        )
        given = set(self.model_dump(include={*_PRIOR_KEYS, *_LAW_KEYS, "function"}, exclude_defaults=True))
        if kind != "law" and self.length is not None and (self.is_law or isinstance(self.length, list)):
            raise ValueError(f"a {kind} prior takes {'no length; drop it' if self.is_law else 'one length; give one'}")
        for key in sorted(needed - given):
            raise ValueError(f"{key} is missing; add it" + ", or name another prior" * (self.prior is None))
        for key in sorted(given - needed - optional):
            raise ValueError(
                f"a {kind} prior takes no {key}; drop it"
                + ", or give a length" * (key in ("along", "cells") and not self.is_law)
            )
        if kind == "samples" and (self.values is None) == (self.file is None):
            raise ValueError("a prior of samples needs either values or a file; give one")
        if kind == "known" and (self.function is None) == (self.file is None):
            raise ValueError("a known law needs either a function or a file; give one")
        if any(len(row) < 2 for row in self.fixed or ()):
            raise ValueError("a row of fixed is too short; give the point and then the value, as in [[0, 1.5]]")
        return self


class TwinConfig(Section):
    interval: Positive
    whole_steps: bool = False
    region: Span | list[Span] | None = None
    stride: Count = 1
    positions: list[Position] | None = None
    random: Count | None = None
    sensor_seed: Annotated[int, Field(ge=0)] = 0
    variables: list[str | int] | None = None
    spin_up: NonNegative = 0.0
    initial_std: NonNegative | list[NonNegative] = 0.0
    exact: bool = False
    equation: dict[str, Any] | None = None
    dx: Positive | None = None
    cells: Cells | None = None
    dt: Positive | None = None


class ObservationsConfig(FileConfig):
    std: Positive | list[Positive] | dict[str, Positive] | None = None
    covariance: list[list[float]] | None = None
    transform: str | None = None
    held_out: list[str | int | float] = []
    interval: Positive | None = None
    columns: dict[str, Position | None] | None = None
    values: list[float] | None = None
    positions: list[Position] | None = None
    variables: list[str | int] | None = None
    extent: NonNegative | list[NonNegative] | list[list[NonNegative]] | None = None
    integral: bool = False
    window: Positive | None = None


class InflationConfig(Section):
    relaxation: Annotated[float, Field(ge=0, le=1)] = Inflation.relaxation
    factor: Positive = Inflation.factor
    adaptive: bool = Inflation.adaptive
    rescue: bool = Inflation.rescue
    additive: NonNegative | list[NonNegative] = Inflation.additive
    additive_length: Positive | None = None
    parameter_factor: Positive = Inflation.parameter_factor


class ModelErrorConfig(Section):
    subtract: bool | None = None
    recentre: bool | None = None
    anchor: bool | None = None
    widen: bool | None = None
    discount: bool | None = None
    fade: bool | None = None


class AdaptationConfig(Section):
    noise: bool = Adaptation.noise
    sensor_std: bool = Adaptation.sensor_std
    fade: bool = Adaptation.fade
    error_bars: bool = Adaptation.error_bars


class OuterConfig(Section):
    update: Literal["auto", "state", "parameters"] = "auto"
    reruns: Count | None = None
    analysis: Literal["stochastic", "denkf", "etkf", "letkf"] = "stochastic"
    rotate: bool = False
    localisation: Positive | list[Positive] | Literal["auto"] | None = None
    localisation_method: Literal["auto", "nodes", "patches"] = "auto"
    inflation: InflationConfig = InflationConfig()
    adaptation: AdaptationConfig | None = None
    lower: float | list[float | None] | None = None
    upper: float | list[float | None] | None = None
    gross_error: Positive | None = None
    estimation: Literal["dual", "joint"] = "dual"
    start: float | None = None
    every: Count = 1
    lag: Annotated[int, Field(ge=0)] = 0
    reforecast: bool = True
    sampled_covariance: bool = False
    bias: Literal["auto", "subtract", "widen", "recentre", "ignore"] = "auto"
    model_error: ModelErrorConfig = ModelErrorConfig()
    stages: list[str] = []


class InnerEnKFConfig(Section):
    every: Count = InnerEnKF.every
    prior_std: Positive = InnerEnKF.prior_std
    surrogate_std: Positive | None = None
    walk: NonNegative = InnerEnKF.walk
    step_limit: Positive = InnerEnKF.step_limit


class IteratedConfig(Section):
    horizon: Count = Iterated.horizon
    replay: Count = Iterated.replay
    weights: Literal["last-layer", "all"] = Iterated.weights


class GradientConfig(Section):
    horizon: Count = Gradient.horizon
    replay: Count = Gradient.replay
    evaluations: Count = Gradient.evaluations
    tolerance: NonNegative = Gradient.tolerance
    probes: Annotated[int, Field(ge=0)] = Gradient.probes
    through_solver: bool = Gradient.through_solver


class SurrogateSensorsConfig(Section):
    greedy: Count | None = None
    region: Span | list[Span] | None = None
    stride: Count = 1
    positions: list[Position] | None = None


class InnerConfig(Section):
    method: Literal["auto", "none", "enkf", "iterated", "gradient"] = "none"
    start: float | None = None
    sensors: SurrogateSensorsConfig = SurrogateSensorsConfig()
    enkf: InnerEnKFConfig = InnerEnKFConfig()
    iterated: IteratedConfig = IteratedConfig()
    gradient: GradientConfig = GradientConfig()


class LegendreConfig(Section):
    order: Annotated[int, Field(ge=0)] = _LEGENDRE["order"]


class NeuralConfig(Section):
    net: str | None = None
    each_step: bool = False
    position: bool = _NEURAL["position"]
    parameters: list[str] = []
    conservative: bool = _NEURAL["conservative"]
    width: Count = _NEURAL["width"]
    depth: Annotated[int, Field(ge=0)] = _NEURAL["depth"]
    kernel: Count = _NEURAL["kernel"]


class CorrectionConfig(Section):
    legendre: LegendreConfig | None = LegendreConfig()
    terms: bool = True
    neural: NeuralConfig | None = None
    file: str | None = None


class TrainConfig(Section):
    # These repeat the training classes' defaults, which only a slow import of Lightning would give.
    file: str | None = None
    runs: Count = 16
    spin_up: NonNegative = 0.0
    cycles: Count = 192
    horizon: Count = 16
    epochs: Count = 20
    learning_rate: Positive = 0.01
    batch: Count = 16
    through_solver: bool = True
    devices: Count = 1


class CalibrateConfig(Section):
    method: Literal["auto", "ies", "esmda"] = "auto"
    steady: bool = False
    start: float | None = None
    iterations: Count | None = None
    fine_runs: Count = Settings.fine_runs
    inner: bool | None = None
    localisation: Positive | list[Positive] | Literal["auto"] | None = "auto"


class OutputConfig(Section):
    snapshots: Count | None = 100
    average_from: float | None = None
    baseline: Literal["auto", "fine", "coarse", "none"] = "auto"
    diagnostics_every: Count = 23
    checkpoint_seconds: NonNegative = 60.0
    tensorboard: bool = True
    figures: bool = True


def _replaced(section: Any, path: list[str], value: Any) -> Any:
    inner = _replaced(getattr(section, path[0]), path[1:], value) if path[1:] else value
    return section.model_copy(update={path[0]: inner})


class Config(Section):
    format_version: int = FORMAT_VERSION
    equation: AnyEquation
    grid: GridConfig
    fine: OwnModelConfig | None = None
    coarse: OwnModelConfig | None = None
    implicit: ImplicitConfig | None = None
    boundaries: BoundariesConfig | None = None
    obstacles: list[ObstacleConfig] = []
    initial: InitialConfig = InitialConfig()
    parameters: dict[str, ParameterConfig] = {}
    truth: dict[str, float | str] = {}
    data: str | None = None
    read: dict[str, Any] = {}
    twin: TwinConfig | None = None
    observations: ObservationsConfig
    filter: Literal["mgenkf", "enkf", "fine-enkf"] = "mgenkf"
    members: Annotated[int, Field(ge=2)] = 100
    outer: OuterConfig = OuterConfig()
    inner: InnerConfig = InnerConfig()
    correction: CorrectionConfig = CorrectionConfig()
    train: TrainConfig = TrainConfig()
    calibrate: CalibrateConfig = CalibrateConfig()
    start_time: float = 0.0
    end_time: float | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    backend: Literal["auto", "conv1d", "fused", "compiled", "torch"] = "auto"
    device: str = "auto"
    dtype: Literal["float64", "float32"] = "float64"
    output: OutputConfig = OutputConfig()
    _chosen: tuple[str, ...] = ()

    @property
    def chosen(self) -> tuple[str, ...]:
        """The dotted keys that were left out, and whose values depend on the others."""
        return self._chosen

    def with_chosen(self, values: Mapping[str, Any]) -> "Config":
        """A copy with these dotted keys set, and counted as chosen."""
        config = self
        for key, value in values.items():
            config = _replaced(config, key.split("."), value)
        config._chosen = tuple(dict.fromkeys([*self._chosen, *values]))
        return config

    @property
    def is_flow(self) -> bool:
        return isinstance(self.equation, FlowConfig)

    @property
    def is_function(self) -> bool:
        return any(each and each.function for each in (self.fine, self.coarse))

    @property
    def runs_programs(self) -> bool:
        return any(each and not each.function for each in (self.fine, self.coarse))

    @property
    def has_case(self) -> bool:
        return any(each and each.openfoam for each in (self.fine, self.coarse))

    @property
    def true_equation(self) -> EquationConfig | FlowConfig | TextConfig:
        """A twin's keys replace the filter's. Another equation, unless both are flows, inherits none."""
        own, changes = self.equation.model_dump(), (self.twin and self.twin.equation) or {}
        name = changes.get("name", own["name"])
        if self.is_flow != (name in FLOWS):
            raise ValueError(f"twin.equation: {name} has another kind of grid than {own['name']}; use one kind")
        if name == "spectral-flow":
            own["smagorinsky"] = 0.0
        given = own | changes if self.is_flow or name == own["name"] else changes
        kind = FlowConfig if self.is_flow else TextConfig if name == "text" else EquationConfig
        if (
            name == own["name"] == "text"
            and isinstance(text := given["text"], str)
            and isinstance(changes.get("known", {}), dict)
        ):
            inherited = {key: each for key, each in own["known"].items() if key in re.findall(r"\w+", text)}
            given["known"] = inherited | changes.get("known", {})
        try:
            return kind.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"twin.equation.{'.'.join(map(str, first['loc'][:1]))}: {first['msg']}") from None

    @model_validator(mode="after")
    def _check_true_equation(self) -> "Config":
        assert self.true_equation is not None
        return self

    @model_validator(mode="after")
    def _check_own_models(self) -> "Config":
        kinds = {(bool(each.function), bool(each.openfoam)) for each in (self.fine, self.coarse) if each}
        if len(kinds) > 1:
            raise ValueError("fine and coarse are of different kinds; make both functions, programs or OpenFOAM cases")
        if self.has_case and self.equation.name != EXTERNAL and (self.coarse or not self.is_flow):
            raise ValueError(
                "beside an equation, OpenFOAM is the fine model of a built-in flow; drop coarse or equation"
            )
        for name, parameter in self.parameters.items():
            if (parameter.entry is None) == self.has_case:
                fix = "give its place in the case, such as constant/transportProperties/nu"
                raise ValueError(
                    f"parameters.{name}.entry "
                    + (f"is missing; {fix}" if self.has_case else "is for OpenFOAM; drop it")
                )
        return self
