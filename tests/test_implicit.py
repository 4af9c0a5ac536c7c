import math

import numpy as np
import pytest
import torch
from helpers import amplitude_prior, assert_close, burgers_twin, open_ends, randn, stepped
from mgenkf_torch.backends.implicit_model import ImplicitModel

import mgenkf_torch as mg

SMOOTHERS = ["gauss-seidel", "jacobi"]
AMPLITUDE = {"amplitude": 0.2}


def wave(grid):
    return 1 - 0.2 * torch.sin(2 * math.pi * torch.from_numpy(grid.axes[0]))[None]


def implicit_burgers(cells=128, cfl=2, viscosity=0.005, **options):
    grid = mg.Grid((0, 2), cells)
    return ImplicitModel(mg.burgers(viscosity, **open_ends()), grid, cfl * grid.dx, **options)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(("implicitness", "levels"), [(0.5, None), (0.5, 1), (1.0, 5)])
def test_a_burgers_step_equals_dense_newton(smoother, implicitness, levels):
    model = implicit_burgers(cfl=3, smoother=smoother, implicitness=implicitness, levels=levels, tolerance=1e-12)
    old, dx, dt = wave(model.grid)[0], model.grid.dx, model.dt

    def rate(u):
        return -u[1:-1] * (u[2:] - u[:-2]) / (2 * dx) + 0.005 * u.diff(n=2) / dx**2

    def equations(u):
        interior = (u - old)[1:-1] - dt * (implicitness * rate(u) + (1 - implicitness) * rate(old))
        return torch.cat([u[:1] - 1 - 0.2 * math.sin(2 * math.pi * dt), interior, u[-5:].diff(n=4)])

    new = old
    for _ in range(6):
        new = new - torch.linalg.solve(torch.func.jacrev(equations)(new), equations(new))
    assert_close(model.advance(old[None], AMPLITUDE, 0, dt)[0], new, 1e-9)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(("scheme", "third"), [("lax-wendroff", 0), ("fromm", 1 / 4), ("third-order", 1 / 6)])
def test_advection_is_crank_nicolson_without_the_explicit_terms(smoother, scheme, third):
    grid, cfl = mg.Grid((0, 1), 64, periodic=True), 3
    model = ImplicitModel(mg.advection(scheme=scheme), grid, cfl * grid.dx, smoother=smoother, tolerance=1e-11)
    state, shift = randn(2, 64), np.exp(2j * np.pi * np.fft.fftfreq(64))
    symbol = cfl * ((1 / shift - shift) / 2 + third * (shift - 1) ** 3 / shift**2)
    expected = np.fft.ifft(np.fft.fft(state.numpy()) * (2 + symbol) / (2 - symbol)).real.copy()
    assert_close(model.advance(state, {}, 0, model.dt), expected, 1e-9)


@pytest.mark.parametrize(("implicitness", "order"), [(0.5, 2), (1.0, 1)])
def test_order_of_convergence(implicitness, order):
    errors = []
    for cells in (64, 128):
        grid = mg.Grid((0, 1), cells, periodic=True)
        model = ImplicitModel(mg.advection(), grid, 2 * grid.dx, implicitness=implicitness)
        errors.append((model.advance(wave(grid), {}, 0, 0.25) - wave(grid).roll(cells // 4, -1)).norm() / cells**0.5)
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-5)])
def test_members_are_independent_even_of_a_broken_one(dtype, tolerance, either_path):
    model = implicit_burgers(viscosity="viscosity")
    values = torch.tensor([[0.1, 0.002], [0.2, 0.05], [0.2, 0.01], [0.2, math.nan]], dtype=dtype)
    parameters = {"amplitude": values[:, :1], "viscosity": values[:, 1:]}
    state, starts = wave(model.grid).to(dtype).repeat(2, 4, 1), np.array([0.0, 0.3])
    state[:, 2, 7] = math.nan
    together = model.advance_by(state, parameters, starts.reshape(2, 1, 1), 0.05)
    assert together.dtype == dtype and together[:, 2:].isnan().any(-1).all()
    for window, member in np.ndindex(2, 2):
        own = {name: value[member] for name, value in parameters.items()}
        alone = model.advance_by(state[window, member], own, float(starts[window]), 0.05)
        assert_close(together[window, member], alone, tolerance)


def test_cycles_do_not_grow_with_the_grid():
    def cycles(cells, cfl, levels):
        model = implicit_burgers(cells, cfl, levels=levels, max_cycles=500)
        state = model.advance(wave(model.grid), AMPLITUDE, 0, model.dt)
        return model.close(state, AMPLITUDE, False)[1]["solver_cycles"]

    assert cycles(1024, 16, 7) <= cycles(128, 2, 4) + 3 < cycles(1024, 16, 1) / 5


def test_failure_to_converge_names_the_fix():
    model = implicit_burgers(1024, 16, levels=1, max_cycles=3)
    with pytest.raises(mg.DivergenceError, match=r"did not converge in 3 cycles.*; lower the CFL"):
        model.advance(wave(model.grid), AMPLITUDE, 0, model.dt)


@pytest.mark.parametrize(("keep_update", "share"), [(True, 1), (False, 0)])
def test_closing_cuts_the_residual_and_keeps_the_update_if_asked(keep_update, share):
    model = implicit_burgers(keep_update=keep_update)
    forecast = model.advance(wave(model.grid), AMPLITUDE, 0, 0.125)
    update = 0.1 * (wave(model.grid) - 1)
    closed, figures = model.close(forecast + update + 1e-3 * randn(1, 129), AMPLITUDE, True)
    assert figures["residual_closed"] < figures["residual_updated"] / 10
    assert (closed - forecast - share * update).norm() < 0.1 * update.norm()
    assert closed[0, 0] == forecast[0, 0]


def test_without_an_update_coarse_iterations_improve_a_loose_solve():
    model = implicit_burgers(tolerance=1e-2, levels=3)
    forecast = model.advance(wave(model.grid), AMPLITUDE, 0, model.dt)
    _, figures = model.close(forecast, AMPLITUDE, False)
    assert figures["residual_closed"] < figures["residual_forecast"] / 3


def test_gradients_reach_a_legendre_correction():
    model = implicit_burgers(16, 0.5, tolerance=1e-13)
    correction = mg.Legendre(model, order=1)

    def forecast(psi):
        return correction.corrected(psi).advance(wave(model.grid), AMPLITUDE, 0, model.dt)

    assert torch.autograd.gradcheck(forecast, torch.full((4,), 0.01, dtype=torch.float64, requires_grad=True))


def test_the_mgenkf_runs_with_both_models_implicit():
    fine, coarse = implicit_burgers(levels=3), implicit_burgers(32, 1)
    estimator = mg.MGEnKF(
        fine,
        coarse,
        1.0,
        members=20,
        parameters=amplitude_prior(),
        correction=mg.Legendre(coarse, order=1),
        inner=mg.Iterated(horizon=4, replay=16),
        start=2,
    )
    explicit = mg.StencilModel(fine.scheme, fine.grid, 0.025 * fine.grid.dx)
    stepped(estimator, burgers_twin(explicit, end_time=5))
    assert float(estimator.parameters["amplitude"].mean()) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("options", [{"levels": 9}, {"smoother": "sor"}, {"implicitness": 0.2}, {"tolerance": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(mg.InputError, match=next(iter(options))):
        implicit_burgers(**options)


def test_a_term_without_a_limit_is_refused():
    grid = mg.Grid((0, 1), 32, periodic=True)
    ImplicitModel(mg.advection(), grid, 0.5).check(wave(grid), {})
    with pytest.raises(mg.InputError, match="does not shrink with dt"):
        ImplicitModel(mg.advection(scheme=0.05), grid, 0.1).advance(wave(grid), {}, 0, 0.1)
