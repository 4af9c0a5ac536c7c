"""The keys that state the equation, its boundaries and its obstacles."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Discriminator, Field, Tag

from mgenkf_torch.config.section import Axis, Coefficient, Count, Positive, Section, Span

FLOWS = ("navier-stokes", "spectral-flow")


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


Signal = Coefficient | Annotated[InletConfig | SeriesConfig, Field(discriminator="type")]


class WallConfig(Section):
    type: Literal["wall"]
    velocity: list[Signal] = []


class BareSideConfig(Section):
    type: Literal["slip", "outflow"]


class InflowConfig(Section):
    type: Literal["inflow"]
    speed: Signal | list[Signal] = 1.0
    profile: str | list[float] | list[str | list[float]] = "uniform"
    velocity: list[Signal] = []


class MeasuredConfig(FileConfig):
    type: Literal["measured"]


BoundaryConfig = Annotated[
    FixedConfig
    | InletConfig
    | SeriesConfig
    | OutletConfig
    | WallConfig
    | BareSideConfig
    | InflowConfig
    | MeasuredConfig,
    Field(discriminator="type"),
]


class BoundariesConfig(Section):
    left: BoundaryConfig | None = None
    right: BoundaryConfig | None = None
    bottom: BoundaryConfig | None = None
    top: BoundaryConfig | None = None
    front: BoundaryConfig | None = None
    back: BoundaryConfig | None = None


class CircleConfig(Section):
    type: Literal["circle"]
    centre: list[float]
    diameter: Positive


class BoxConfig(Section):
    type: Literal["box"]
    region: list[Span]


class MaskConfig(Section):
    type: Literal["mask"]
    file: str


ObstacleConfig = Annotated[CircleConfig | BoxConfig | MaskConfig, Field(discriminator="type")]


class ForceConfig(Section):
    amplitude: Signal
    along: Axis = "x"
    wavenumber: float | None = None
    across: Axis | None = None
    profile: str | None = None


class FlowConfig(Section):
    name: Literal["navier-stokes", "spectral-flow"]
    viscosity: Signal
    drag: Signal = 0.0
    smagorinsky: Coefficient = 0.0
    eddy_viscosity: Coefficient = 0.0
    forces: list[ForceConfig] = []


class TextConfig(Section):
    name: Literal["text"] = "text"
    text: str
    known: dict[str, float | str | SeriesConfig] = {}


def with_text_section(given: Any) -> Any:
    """An equation may be its text alone, and one with a text needs no name."""
    given = {"text": given} if isinstance(given, str) else given
    return {"name": "text"} | given if isinstance(given, dict) and "text" in given else given


def _kind_of_equation(given: Any) -> str:
    name = given.get("name") if isinstance(given, dict) else getattr(given, "name", "")
    return "a flow" if name in FLOWS else "as text" if name == "text" else "any"


AnyEquation = Annotated[
    Annotated[FlowConfig, Tag("a flow")]
    | Annotated[TextConfig, Tag("as text")]
    | Annotated[EquationConfig, Tag("any")],
    Discriminator(_kind_of_equation),
]
