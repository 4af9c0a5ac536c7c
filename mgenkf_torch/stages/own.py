"""Checks on a user's stage, so that a mistake in it is named at once."""

from typing import Any

from torch import Tensor

from mgenkf_torch.errors import require
from mgenkf_torch.stages.base import OpenCycle, Stage

MOMENTS = ("before_analysis", "after_analysis", "after_cycle")


def check_stages(stages: Any) -> None:
    require(
        isinstance(stages, list | tuple) and all(isinstance(each, Stage) for each in stages),
        f"stages is {stages!r:.60}; give a list of objects of a subclass of Stage",
    )
    for kind in map(type, stages):
        acts = any(getattr(kind, moment) is not getattr(Stage, moment) for moment in MOMENTS)
        require(acts, f"the stage {kind.__name__} never acts; give it one of the methods {', '.join(MOMENTS)}")


def _changeable(cycle: OpenCycle) -> dict[str, Any]:
    reading = cycle.reading
    return {"ensemble": cycle.ensemble, "theta": cycle.theta, "values": reading.values, "weights": reading.weights}


def act_checked(stage: Stage, moment: str, cycle: OpenCycle) -> None:
    before, who = _changeable(cycle), f"{type(stage).__name__}.{moment}"
    require(getattr(stage, moment)(cycle) is None, f"{who} returned a value; set the fields of the cycle instead")
    for name, new in _changeable(cycle).items():
        if new is not (old := before[name]):
            alike = isinstance(new, Tensor) and (new.shape, new.dtype, new.device) == (old.shape, old.dtype, old.device)
            require(alike, f"{who} must leave {name} a {old.dtype} tensor of shape {tuple(old.shape)}; correct it")
            require(new.isfinite().all(), f"{who} put NaN or infinity in {name} at t = {cycle.time:g}; correct it")
    if cycle.ensemble is not before["ensemble"]:
        cycle.ensemble = stage.setup.space.admissible(cycle.ensemble)
