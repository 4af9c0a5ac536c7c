"""The Burgers forecast and the whole Burgers run against their baselines."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mgenkf_torch.bench import numpy_mgenkf
from mgenkf_torch.bench.c_loop import Forecast, compiled_forecast
from mgenkf_torch.bench.timing import Lines, Setting, fastest, timed
from mgenkf_torch.equations.burgers import burgers
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.boundaries import Inlet, Outlet, Sinusoid
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.presets import trained_paths
from mgenkf_torch.sweeps.sweep import sweep

FINE_ENKF = {"filter": "fine-enkf", "inner.method": "none"}
# Enough to share its overhead. More would only leave the cache.
_FINE_SEEDS = 4


def _kernel_ratio(forecast: Forecast, members: int, nodes: int, steps: int) -> float:
    grid, scheme = Grid((0, 10), nodes - 1), burgers(0.005, left=Inlet(1.0, [Sinusoid("amplitude")]), right=Outlet())
    model = StencilModel(scheme, grid, 0.025 * grid.dx, backend="fused")
    state, amplitude = np.tile(1 + 0.1 * np.sin(grid.axes[0]), (members, 1)), np.linspace(0.1, 0.2, members)
    parameters = {"amplitude": torch.from_numpy(amplitude)[:, None]}
    fused = functools.partial(model.advance, torch.from_numpy(state), parameters, 0, steps * model.dt)
    by_hand = functools.partial(forecast, state, amplitude, steps, model.dt, grid.dx, 0.005)
    np.testing.assert_allclose(fused().numpy(), by_hand(), atol=1e-10)
    calls = max(1, 20_000_000 // (members * nodes * steps))
    ours, theirs = fastest(15, lambda: timed(fused, calls), lambda: timed(by_hand, calls))
    return ours / theirs


def kernel(setting: Setting) -> Lines:
    """One observation interval, through `advance`, so with all of its overhead."""
    forecast = compiled_forecast()
    for members, nodes, steps in ((1, 641, 160), (100, 81, 20), (1000, 801, 200)):
        ratio = _kernel_ratio(forecast, members, nodes, steps) if forecast else "skipped: no C compiler"
        yield f"fused forecast over a C loop, {members} × {nodes}", ratio


def whole_run(setting: Setting) -> Lines:
    end, start = (12, 2) if setting.quick else (240, 40)
    span = {"end_time": end, "outer.start": start}

    def preset(overrides: dict[str, str]) -> Callable[[], float]:
        return functools.partial(setting.seconds, "burgers", span | overrides)

    default, papers, fine = fastest(2, preset({}), preset({"inner.method": "enkf"}), preset(FINE_ENKF))
    plain = timed(lambda: numpy_mgenkf.run(end, start, inner_loop=True))
    yield "dual EnKF on the fine grid over the preset", fine / default
    yield "NumPy MGEnKF over the preset", plain / default
    yield "NumPy MGEnKF over the preset, both with the paper's inner loop", plain / papers
    if torch.device(setting.device).type == "cpu":
        yield "the preset on conv1d over the same on fused", preset({"backend": "conv1d"})() / default


def in_a_sweep(setting: Setting) -> Lines:
    """Each side is a real sweep, with its logs, in one batch."""
    seeds, span = (4, {"end_time": 12, "outer.start": 2}) if setting.quick else (32, {})
    stored = {"correction.file": trained_paths()["burgers-neural"], "inner.method": "none"}

    def seconds(preset: str, overrides: dict[str, Any], count: int) -> float:
        with tempfile.TemporaryDirectory() as out:
            data = sweep(preset, seeds=range(100, 100 + count), overrides=setting.keys | span | overrides, out=out)
            return float(data["seconds"].mean())

    legendre, fine, neural = fastest(
        1 if setting.quick else 2,
        lambda: seconds("burgers", {}, seeds),
        lambda: seconds("burgers", FINE_ENKF, _FINE_SEEDS),
        lambda: seconds("burgers-neural", stored, seeds),
    )
    yield f"dual EnKF on the fine grid over the preset, in a sweep of {seeds}", fine / legendre
    yield "the same with the stored net", fine / neural


def logging(setting: Setting) -> Lines:
    overrides = {"output.figures": False, "end_time": 60 if setting.quick else 240}

    def seconds(tensorboard: bool) -> float:
        with tempfile.TemporaryDirectory() as out:
            return setting.seconds("burgers", overrides | {"output.tensorboard": tensorboard}, out=Path(out))

    logged, silent = fastest(2 if setting.quick else 5, lambda: seconds(True), lambda: seconds(False))
    yield "a run with TensorBoard over one without", logged / silent
