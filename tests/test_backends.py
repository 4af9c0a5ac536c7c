import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import assert_close, burgers_pair, open_ends, randn

import mgenkf_torch as mg
from mgenkf_torch.kernels import cache as kernel_cache, threads
from mgenkf_torch.randomness import Stream, generator

BACKENDS = ("conv1d", "fused")


@pytest.mark.parametrize("backend", BACKENDS)
def test_corrected_burgers_equals_plain_loops(backend):
    _, model = burgers_pair(backend)
    dx, dt, nodes = model.grid.dx, model.dt, model.grid.size
    state, amplitude, psi = 1 + 0.1 * randn(5, nodes), 0.1 * randn(5, 1, seed=1), 0.002 * randn(5, 10, seed=2)
    actual = mg.Legendre(model).corrected(psi).advance(state, {"amplitude": amplitude}, 2.0, 2.0 + 7 * dt)
    for member in range(5):
        u = state[member].tolist()
        alpha, gamma = (
            np.polynomial.legendre.legval(np.linspace(-1, 1, nodes), c) for c in psi[member].view(2, 5).numpy()
        )
        for step in range(1, 8):
            new = [1 + float(amplitude[member]) * math.sin(2 * math.pi * (2 + step * dt))]
            for j in range(1, nodes - 1):
                far = u[j - 2] if j > 1 else 3 * u[0] - 3 * u[1] + u[2]
                viscous = (1 + alpha[j]) * 0.005 * dt / dx**2 * (u[j + 1] - 2 * u[j] + u[j - 1])
                dispersive = gamma[j] * (u[j + 1] - 3 * u[j] + 3 * u[j - 1] - far)
                new.append(u[j] - u[j] * dt / (2 * dx) * (u[j + 1] - u[j - 1]) + viscous + dispersive)
            u = [*new, 4 * new[-1] - 6 * new[-2] + 4 * new[-3] - new[-4]]
        assert_close(actual[member], np.array(u), 1e-13)


def wide_terms(parameters, dx, dt):
    profile = torch.linspace(0, 1, round(1 / dx) + 1, dtype=torch.float64)
    return [
        mg.Term({-3: 0.1, -1: -0.3, 0: 0.1, 2: 0.1}, parameters["speed"] * 0.05 * profile),
        mg.Term({0: -1.0, 1: 1.0}, 0.02, times_field=True),
    ]


SCHEMES = {
    "open advection": (mg.advection("speed", **open_ends()), False),
    "periodic advection": (mg.advection("speed"), True),
    "wide and mirrored": (mg.Scheme(wide_terms, mg.Outlet(2), mg.Series([0, 0.01, 1], [1, 1.1, 0.9])), False),
}


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(("leading", "cells"), [((1,), 37), ((13,), 37), ((2, 5), 16), ((3,), 301)])
def test_the_back_ends_agree_over_an_interval(name, leading, cells):
    scheme, periodic = SCHEMES[name]
    grid = mg.Grid((0, 1), cells, periodic=periodic)
    state = 1 + 0.1 * randn(*leading, grid.size)
    # One parameter per member, the other shared along the first axis.
    parameters = {"speed": 1 + 0.1 * randn(*leading, 1, seed=1), "amplitude": randn(leading[-1], 1, seed=2)}
    before = state.clone()
    results = [
        mg.StencilModel(scheme, grid, 0.3 * grid.dx, backend=b).advance(state, parameters, 0, 0.1) for b in BACKENDS
    ]
    assert_close(*results)
    assert torch.equal(state, before)


@pytest.mark.parametrize("backend", BACKENDS)
def test_float32_stays_float32_and_keeps_time_late_in_a_run(backend):
    fine, _ = burgers_pair(backend)
    state = torch.ones(1, fine.grid.size)
    single = fine.advance(state, {"amplitude": 0.2}, 1e5, 1e5 + 0.0625)
    assert single.dtype == torch.float32
    assert_close(single.double(), fine.advance(state.double(), {"amplitude": 0.2}, 0, 0.0625), 1e-5)


def test_gradcheck_passes_through_conv1d():
    grid = mg.Grid((0, 1), 8)
    model = mg.StencilModel(mg.burgers("viscosity", **open_ends()), grid, 0.01, backend="conv1d")
    correction = mg.Legendre(model, 1)

    def forecast(state, amplitude, viscosity, psi):
        return correction.corrected(psi).advance(state, {"amplitude": amplitude, "viscosity": viscosity}, 0, 0.03)

    inputs = (1 + 0.1 * randn(2, 9), randn(2, 1), 0.01 * randn(2, 1).abs(), 0.01 * randn(2, 4))
    assert torch.autograd.gradcheck(forecast, [each.requires_grad_() for each in inputs])


def test_auto_keeps_the_gradient():
    _, model = burgers_pair()
    amplitude = torch.tensor([[0.2]], dtype=torch.float64, requires_grad=True)
    model.advance(torch.ones(1, 41, dtype=torch.float64), {"amplitude": amplitude}, 0, 0.25)[0, 0].backward()
    assert float(amplitude.grad) == pytest.approx(1)


def test_threads_do_not_change_the_result(monkeypatch):
    _, model = burgers_pair("fused")
    state, parameters = 1 + 0.1 * randn(37, 41), {"amplitude": randn(37, 1)}
    alone = model.advance(state, parameters, 0, 0.0625)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(model.advance(state, parameters, 0, 0.0625), alone)


def test_kernels_load_when_the_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MGENKF_CACHE", str(tmp_path / "file" / "cache"))
    assert kernel_cache.load_kernel("def kernel():\n    return 7\n")() == 7


def test_the_cache_notices_a_change_in_a_called_kernel_and_keeps_processors_apart(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()
    head = "import numba\nfrom mgenkf_torch.kernels.cache import cached\n"
    calling = "from kernels.inner import inner\n@cached(numba.njit)\ndef outer():\n    return inner()\n"
    (package / "outer.py").write_text(head + calling)

    def result(value, **variables):
        (package / "inner.py").write_text(f"{head}@cached(numba.njit)\ndef inner():\n    return {value}\n")
        script = "from kernels.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"MGENKF_CACHE": str(tmp_path / "cache")} | variables
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, env=environment).split()

    assert [result(1), result(2), result(2)] == [[b"1", b"0"], [b"2", b"0"], [b"2", b"1"]]
    assert result(2, NUMBA_CPU_NAME="generic") == [b"2", b"0"] and len(list((tmp_path / "cache").iterdir())) == 2


def test_a_batch_draws_what_numpy_draws_for_each_seed():
    draws = Stream([3, 4], "noise", torch.float64, torch.device("cpu")).normal(300, 1000)
    assert draws.abs().max() > 4
    assert_close(draws, np.array([generator(seed, "noise", 1).standard_normal((300, 1000)) for seed in (3, 4)]), 1e-12)


def test_a_state_of_the_wrong_size_is_refused():
    with pytest.raises(mg.InputError, match=r"\(2, 40\).*41"):
        burgers_pair()[1].advance(randn(2, 40), {"amplitude": 0.1}, 0, 1)


@pytest.mark.parametrize("seed", range(3))
def test_stencils_carried_as_differences_equal_conv1d(seed):
    random, terms = np.random.default_rng(seed), []
    for order in random.permutation(5)[:3]:
        weights = np.diff(np.pad(random.normal(size=random.integers(1, 3)), order), order)
        stencil = dict(enumerate(weights.tolist(), int(random.integers(-4, 2))))
        terms.append(mg.Term(stencil, 0.01, times_field=bool(random.integers(2))))
    scheme, grid, state = mg.Scheme(lambda *_: terms), mg.Grid((0, 1), 19, periodic=True), randn(9, 19)
    assert_close(*(mg.StencilModel(scheme, grid, 0.1, backend=b).advance(state, {}, 0, 0.3) for b in BACKENDS), 1e-13)
