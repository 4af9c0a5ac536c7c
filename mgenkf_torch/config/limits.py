"""Refuses a run that cannot fit in memory before anything large is allocated."""

import os

from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.grid import Grid

# Copies of the ensemble alive during an analysis, and numbers recorded per cycle.
_WORKING_COPIES = 12
_NUMBERS_PER_CYCLE = 40


def machine_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 1 << 40


def estimated_bytes(config: Config, coarse: Grid, fine: Grid) -> float:
    ensemble = config.members * (fine if config.filter == "fine-enkf" else coarse).size
    cycles = (config.end_time - config.start_time) / config.twin.interval if config.twin and config.end_time else 0
    replay = getattr(getattr(config.inner, config.inner.method, None), "replay", 0)
    snapshots = min(config.output.snapshots, cycles or config.output.snapshots)
    numbers = (
        _WORKING_COPIES * (ensemble + 2 * fine.size + config.members**2 * config.outer.rotate)
        + 4 * replay * coarse.size
        + 3 * snapshots * (2 * fine.size + 4 * coarse.size + config.members)
        + 3 * cycles * _NUMBERS_PER_CYCLE
    )
    return numbers * (8 if config.dtype == "float64" else 4)


def check_memory(config: Config, coarse: Grid, fine: Grid) -> None:
    needed, available = estimated_bytes(config, coarse, fine), machine_bytes()
    require(
        needed <= available,
        f"this run needs about {needed / 1e9:.3g} GB and the machine has {available / 1e9:.3g}; "
        "lower members, end_time or output.snapshots, or coarsen the grids",
    )
