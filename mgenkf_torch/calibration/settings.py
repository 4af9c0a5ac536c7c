"""What a user chooses for a calibration, and the constants that steer it."""

from dataclasses import dataclass
from typing import Any

from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.errors import require, require_choice, require_count, require_kind


@dataclass(frozen=True, kw_only=True)
class Tuning:
    spare_members: int = 16
    """Beyond those that the unknowns ask for. As many further draws test a localisation."""
    members_per_number: int = 8
    """For each unknown that is not a field."""
    resolved_variance: float = 0.998
    """A field asks for a member for each of the modes that hold this share of its variance."""
    most_members: int = 100
    """On a single grid. The cheap members of two grids may be three times as many."""
    most_iterations: int = 20
    """Unless `iterations` is given."""
    tolerance: float = 0.15
    """Gauss-Newton ends with a step of less than so many posterior stds."""
    tempering: float = 3.0
    """Far from the fit, the readings' variance counts as so many times their misfit."""
    shrinkage: float = 4.0
    """The most by which one step of ES-MDA would like to divide a variance."""
    curvature: float = 0.5
    """How much the grids' bias may bend, beside a slope of 1 per prior std."""
    noises: tuple[float, ...] = (1e-3, 1e-4, 1e-2, 1e-1)
    """How erratic a run may be, on that scale. The first holds until the runs tell which is likeliest."""
    unexplored: float = 0.02
    """A direction gets a fine run of its own while this share of the doubt about its slope is left."""
    far: float = 4.0
    """With the inner loop, a fine run waits while the misfit is so many times the grids' bias."""
    most_failed: float = 0.75
    """The share of the members that may be redrawn. It exceeds a filter's, as a whole prior meets a whole record."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """As in the section `calibrate` of an experiment file."""

    method: str = "auto"
    members: int | None = None
    iterations: int | None = None
    fine_runs: int = 10
    localisation: Any = "auto"
    inner: bool | None = None
    seed: int = 0
    tuning: Tuning = Tuning()

    def __post_init__(self) -> None:
        require_choice("the calibration's method", self.method, ("auto", "ies", "esmda"))
        require_count("members", self.members or 3 * (self.members is None), least=3)
        require_count("iterations", self.iterations or (self.iterations is None))
        require_count("fine_runs", self.fine_runs)
        require_kind("inner", self.inner, bool, "False")
        if isinstance(self.localisation, str):
            require_choice("localisation, unless it is a half-width or None,", self.localisation, ("auto",))
        require(
            self.method != "ies" or not self.half_width,
            "the iterative smoother stays in the prior's span and cannot be localised; use esmda, or more members",
        )

    @property
    def half_width(self) -> Any:
        given = self.localisation
        return given.half_width if isinstance(given, Localisation) else None if isinstance(given, str) else given
