"""The numbers that steer the inner methods, beside the settings that a user gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InnerTuning:
    growth: int = 4
    """The factor by which windows and the waits between visits lengthen, and a free run outlasts the replay."""
    tracking: float = 0.5
    """Windows lengthen while the mismatch at their end is below this share of the field's standard deviation."""
    windows: int = 5
    """How many stretches of a run one step of a fit compares."""
    worthwhile_gain: float = 0.3
    """A training by descent that lowers the mismatch by less than this share puts off the next."""
    smallest_gain: float = 0.01
    """Gauss-Newton rests once a step promises or gains less than this share of the mismatch."""
    most_steps: int = 6
    """Of Gauss-Newton, in one visit."""
    stages: int = 2
    """The sets of windows that a descent trains on once they have stopped lengthening."""
    coefficient_step: float = 0.05
    """A descent's step in a scheme's coefficients, as a share of that in a net's weights, which act more gently."""
    sketch_damping: float = 0.2
    """Added to the diagonal of the sketched curvature, as a share of its median."""
    sketch_life: int = 20
    """The gradients after which the curvature is sketched anew."""
    roughness: float = 0.01
    """The noise that a free run starts with, as a share of the field's standard deviation."""


TUNING = InnerTuning()
