from pathlib import Path

import torch

import mgenkf_torch as mg

ROOT = Path(__file__).parents[1]
QUICK = {"end_time": 6, "outer.start": 1, "members": 20, "output.figures": False}
"""Overrides that cut a preset down to a moment."""


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def assert_close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(torch.as_tensor(actual), torch.as_tensor(expected), atol=tolerance, rtol=0)


def open_ends():
    return {"left": mg.Inlet(1.0, [mg.Sinusoid("amplitude")]), "right": mg.Outlet()}


def burgers_pair(backend="auto", length=5):
    scheme = mg.burgers(0.005, **open_ends())
    grids = [mg.Grid((0, length), cells * length) for cells in (64, 8)]
    return [mg.StencilModel(scheme, grid, 0.025 * grid.dx, backend=backend) for grid in grids]


def burgers_twin(fine, end_time=4.0, seed=0):
    truth = {"amplitude": 0.2}
    return mg.Twin(
        fine,
        1.0,
        truth=truth,
        sensors=[1, 1.3, 1.5],
        interval=1 / 16,
        std=0.02,
        end_time=end_time,
        spin_up=5,
        seed=seed,
    )


def amplitude_prior():
    return {"amplitude": mg.Parameter(0.15, 0.025, walk=1e-5)}


def stepped(estimator, source):
    """Every cycle of a run."""
    return [estimator.step(reading) for reading, _ in source.readings(estimator.time, estimator.ensemble)]
