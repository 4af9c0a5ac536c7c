"""The keys of an experiment file. docs/config.md describes each."""

import difflib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from mgenkf_torch.io.versions import FORMAT_VERSION

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Coefficient = float | str
Position = float | list[float]
Span = Annotated[list[float], Field(min_length=2, max_length=2)]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = list(cls.model_fields)
        for key in given if isinstance(given, dict) and cls.model_config.get("extra") != "allow" else ():
            if key not in known:
                close = difflib.get_close_matches(str(key), known, 1)
                fix = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"
                raise ValueError(f"unknown key '{key}'; {fix}")
        return given


class EquationConfig(Section):
    """Keys beside `name` are the equation's own arguments."""

    model_config = ConfigDict(extra="allow")
    name: str


class WaveConfig(Section):
    amplitude: Coefficient
    frequency: Coefficient = 1.0
    phase: Coefficient = 0.0


class FixedConfig(Section):
    type: Literal["fixed"]
    value: Coefficient = 0.0


class InletConfig(Section):
    type: Literal["inlet"]
    mean: Coefficient = 0.0
    waves: list[WaveConfig]


class FileConfig(Section):
    file: str | None = None
    read: dict[str, Any] = {}


class SeriesConfig(FileConfig):
    type: Literal["series"]
    column: str | int


class OutletConfig(Section):
    type: Literal["outlet"]
    points: Count = 4


BoundaryConfig = Annotated[FixedConfig | InletConfig | SeriesConfig | OutletConfig, Field(discriminator="type")]


class BoundariesConfig(Section):
    left: BoundaryConfig
    right: BoundaryConfig


class GridConfig(Section):
    domain: Span | list[Span]
    periodic: bool | list[bool] = False
    variables: Count = 1
    coarse_dx: Positive
    fine_dx: Positive | None = None
    cfl: Positive | None = None
    speed: Positive | None = None
    dt: Positive | None = None
    fine_dt: Positive | None = None


class ImplicitConfig(Section):
    grids: Literal["fine", "both"] = "fine"
    implicitness: float = 0.5
    smoother: Literal["gauss-seidel", "jacobi"] = "gauss-seidel"
    sweeps: Count = 2
    levels: Count | None = None
    tolerance: Positive | None = None
    max_cycles: Count = 50
    closing_iterations: Annotated[int, Field(ge=0)] = 2
    keep_update: bool = True
    update_ratio: Count = 4


class InitialWaveConfig(Section):
    amplitude: float
    wavelength: Positive
    phase: float = 0.0


class InitialConfig(FileConfig):
    column: str | list[str] | None = None
    value: float = 0.0
    waves: list[InitialWaveConfig] = []
    function: str | None = None
    std: NonNegative = 0.0


class ParameterConfig(Section):
    mean: float
    std: NonNegative
    lower: float | None = None
    upper: float | None = None
    walk: NonNegative = 0.0


class TwinConfig(Section):
    interval: Positive
    whole_steps: bool = False
    region: Span | list[Span] | None = None
    stride: Count = 1
    positions: list[Position] | None = None
    spin_up: NonNegative = 0.0
    initial_std: NonNegative = 0.0
    exact: bool = False


class ObservationsConfig(FileConfig):
    std: Positive | list[Positive] | dict[str, Positive] | None = None
    covariance: list[list[float]] | None = None
    transform: str | None = None
    held_out: list[str | int | float] = []
    interval: Positive | None = None
    columns: dict[str, Position | None] | None = None


class InflationConfig(Section):
    relaxation: Annotated[float, Field(ge=0, le=1)] = 0.0
    factor: Positive = 1.0
    adaptive: bool = False
    rescue: bool = False
    additive: NonNegative = 0.0
    parameter_factor: Positive = 1.0


class OuterConfig(Section):
    analysis: Literal["stochastic", "denkf", "etkf", "letkf"] = "stochastic"
    rotate: bool = False
    localisation: Positive | None = None
    inflation: InflationConfig = InflationConfig()
    lower: float | None = None
    upper: float | None = None
    gross_error: Positive | None = None
    estimation: Literal["dual", "joint"] = "dual"
    start: float | None = None
    every: Count = 1
    reforecast: bool = True
    sampled_covariance: bool = False
    bias: Literal["auto", "subtract", "widen", "ignore"] = "auto"


class InnerEnKFConfig(Section):
    every: Count = 1
    prior_std: Positive = 3e-4
    surrogate_std: Positive = 1e-4
    walk: NonNegative = 1e-4
    step_limit: Positive = 0.01


class IteratedConfig(Section):
    horizon: Count = 64
    replay: Count = 128
    weights: Literal["last-layer", "all"] = "all"


class GradientConfig(Section):
    horizon: Count = 16
    replay: Count = 192
    evaluations: Count = 40
    tolerance: NonNegative = 0.015
    probes: Annotated[int, Field(ge=0)] = 1


class SurrogateSensorsConfig(Section):
    greedy: Count | None = None
    region: Span | list[Span] | None = None
    stride: Count = 1
    positions: list[Position] | None = None


class InnerConfig(Section):
    method: Literal["none", "enkf", "iterated", "gradient"] = "none"
    start: float | None = None
    sensors: SurrogateSensorsConfig = SurrogateSensorsConfig()
    enkf: InnerEnKFConfig = InnerEnKFConfig()
    iterated: IteratedConfig = IteratedConfig()
    gradient: GradientConfig = GradientConfig()


class LegendreConfig(Section):
    order: Annotated[int, Field(ge=0)] = 4


class NeuralConfig(Section):
    net: str | None = None
    each_step: bool = False
    position: bool = False
    parameters: list[str] = []
    conservative: bool = True
    width: Count = 8
    depth: Annotated[int, Field(ge=0)] = 2
    kernel: Count = 7


class CorrectionConfig(Section):
    legendre: LegendreConfig | None = LegendreConfig()
    neural: NeuralConfig | None = None
    file: str | None = None


class TrainConfig(Section):
    file: str | None = None
    runs: Count = 16
    spin_up: NonNegative = 0.0
    cycles: Count = 192
    horizon: Count = 16
    epochs: Count = 20
    learning_rate: Positive = 0.01
    devices: Count = 1


class OutputConfig(Section):
    snapshots: Count = 100
    average_from: float | None = None
    diagnostics_every: Count = 23
    checkpoint_seconds: NonNegative = 60.0
    tensorboard: bool = True
    figures: bool = True


class Config(Section):
    format_version: int = FORMAT_VERSION
    equation: EquationConfig
    grid: GridConfig
    implicit: ImplicitConfig | None = None
    boundaries: BoundariesConfig | None = None
    initial: InitialConfig = InitialConfig()
    parameters: dict[str, ParameterConfig] = {}
    truth: dict[str, float] = {}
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
    start_time: float = 0.0
    end_time: float | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    backend: Literal["auto", "conv1d", "fused", "compiled"] = "auto"
    device: str = "auto"
    dtype: Literal["float64", "float32"] = "float64"
    output: OutputConfig = OutputConfig()
