"""Refuses a run that cannot fit in memory before anything large is allocated."""

import math

from mgenkf_torch.config.defaults import inner_method, is_auto, left_out
from mgenkf_torch.config.grids import build_grids
from mgenkf_torch.config.models import truth_outline
from mgenkf_torch.config.schema import Config
from mgenkf_torch.devices import WORKING_COPIES, require_memory
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.planning.choices import member_count

_NUMBERS_PER_CYCLE = 40
_SNAPSHOT_NUMBERS = 30_000_000
# A Gauss-Newton step on a flow's terms holds this many trial states per cycle of its replay, with their errors.
_TRIALS = 32


def _entries(config: Config, grid: Grid) -> int:
    return math.prod(grid.cells) * (grid.dimensions + config.grid.loads) if config.is_flow else grid.size


def snapshot_count(config: Config, fine: Grid) -> int:
    """A large flow keeps fewer than the usual number, unless its file says otherwise."""
    if config.output.snapshots is not None:
        return config.output.snapshots
    return max(2, min(100, _SNAPSHOT_NUMBERS // (3 * _entries(config, fine)))) if config.is_flow else 100


def snapshots_of(config: Config, finest: Space) -> int:
    """For a run that has been built, whose finest grid is known."""
    if not config.has_case:
        return snapshot_count(config, build_grids(config)[1])
    return config.output.snapshots or max(2, min(100, _SNAPSHOT_NUMBERS // (3 * finest.size)))


def estimated_bytes(config: Config, coarse: Grid, fine: Grid) -> float:
    few, many, true = (_entries(config, grid) for grid in (coarse, fine, truth_outline(config, fine)))
    members = config.members
    if is_auto(config) and "members" in left_out(config):
        members = member_count(config.is_flow or bool(config.coarse), bool(config.coarse), fine.dimensions)
    ensemble = members * (many if config.filter == "fine-enkf" else few)
    cycles = (config.end_time - config.start_time) / config.twin.interval if config.twin and config.end_time else 0
    replay = getattr(getattr(config.inner, inner_method(config).replace("auto", "iterated"), None), "replay", 0)
    snapshots = min(snapshot_count(config, fine), cycles or math.inf)
    numbers = (
        WORKING_COPIES * (ensemble + (many + true) * (1 + config.is_flow) + members**2 * config.outer.rotate)
        + (4 + _TRIALS * config.is_flow) * replay * few
        + 3 * snapshots * (2 * many + 4 * few + members)
        + 3 * cycles * _NUMBERS_PER_CYCLE
    )
    return numbers * (8 if config.dtype == "float64" else 4)


def check_memory(config: Config, coarse: Grid, fine: Grid) -> None:
    fix = "lower members, end_time or output.snapshots, or coarsen the grids"
    require_memory(estimated_bytes(config, coarse, fine), fix + ", or use dtype=float32" * (config.dtype == "float64"))
