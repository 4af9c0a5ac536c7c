import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from slurm_cluster import slurm  # noqa: F401

from mgenkf_torch import compiled

# Test workers share the cores; spinning thread pools would fight over them.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# Each of these files takes a good part of the minute that `make quick` has.
SLOW = {
    *("calibration_models", "devices", "long_runs", "flow_runs", "untuned", "inner_loops"),
    *("packaging", "flow_solver", "slurm", "openfoam", "foam_solvers", "check"),
    *("page", "maps", "docs", "programs", "sweeps", "analyses"),
    *("backends", "training", "own_models", "survival", "paper_cases", "measured_edge"),
    *("paper_figures", "bench", "laws", "equations", "joint"),
}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["compiled", "torch"])
def either_path(request, monkeypatch):
    """Runs a test on the CPU's short cuts, and on the torch code that a GPU uses."""
    monkeypatch.setattr(compiled, "enabled", request.param == "compiled")


@pytest.fixture
def outside_data():
    folder = Path(os.environ.get("MGENKF_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip(f"no outside data in {folder}; tests/outside-data.md says where to get each file")
    return folder
