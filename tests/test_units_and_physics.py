"""Settings per variable and axis, results in other units, and ordinary physics."""

import numpy as np
import pytest
import torch
from helpers import assert_close, randn, stepped

import mgenkf_torch as mg


@pytest.mark.parametrize("method", ["nodes", "patches"])
def test_settings_per_variable_and_axis_make_units_irrelevant(method):
    def ensemble(units, lengths):
        grid = mg.Grid([(0, length) for length in lengths], 6, variables=2)
        model = mg.TorchModel(lambda s, p, a, b: s.roll(1, -1), grid)
        sensors = mg.Sensors(np.array([[0.2, 0.5], [0.7, 0.4]]) * lengths, variable=[0, 1])
        options = {
            "initial_std": units,
            "bounds": (np.array([-np.inf, -0.5]) * units, np.array([1, np.inf]) * units),
            "inflation": mg.Inflation(additive=0.1 * units),
            "localisation": mg.Localisation(np.array([0.3, 0.4]) * lengths, method),
        }
        estimator = mg.EnKF(model, 0.0, members=10, analysis=mg.DEnKF(), **options)
        stepped(estimator, mg.Observations([1, 2, 3], randn(3, 2).numpy() * units, sensors, std=0.3 * units))
        return estimator.ensemble / torch.from_numpy(units)[:, None, None]

    plain = ensemble(np.ones(2), np.ones(2))
    assert plain[:, 0].max() == 1 and plain[:, 1].min() == -0.5 and plain[:, 1].max() > 1
    assert_close(ensemble(np.array([1e9, 1e-9]), np.array([4.0, 0.25])), plain, 1e-6)


def test_a_setting_of_the_wrong_length_is_refused():
    model = mg.TorchModel(lambda s, p, a, b: s, mg.Grid((0, 1), 4, variables=2))
    with pytest.raises(mg.InputError, match=r"initial_std has 3 entries; give one, or one per variable \(2\)"):
        mg.EnKF(model, 0.0, initial_std=[1, 2, 3])


def test_the_papers_inner_loop_does_not_depend_on_the_unit():
    def psi(unit):
        scheme = mg.advection(1.0, left=mg.Inlet(unit, [mg.Sinusoid(0.2 * unit)]), right=mg.Outlet())
        fine, coarse = (mg.StencilModel(scheme, mg.Grid((0, 2), cells), dt=1 / cells) for cells in (80, 20))
        estimator = mg.MGEnKF(fine, coarse, unit, members=20, correction=mg.Legendre(coarse, 1), inner=mg.InnerEnKF())
        return stepped(estimator, mg.Observations(np.arange(1, 31) / 10, np.full(30, np.nan), [1], std=1))[-1].psi

    assert_close(psi(1e-6), psi(1.0), 1e-8)


def test_a_wide_prior_fills_the_space_between_its_bounds():
    model = mg.TorchModel(lambda s, p, a, b: s, mg.Grid((0, 1), 4))
    priors = {"wide": mg.Parameter(2.5, 40, lower=2, upper=3), "open": mg.Parameter(0, 1, lower=0)}
    drawn = mg.EnKF(model, 0.0, parameters=priors, members=4000).parameters
    assert_close(torch.histc(drawn["wide"], 4, 2, 3) / 4000, torch.full((4,), 0.25).double(), 0.03)
    assert float(drawn["open"].mean()) == pytest.approx((2 / np.pi) ** 0.5, abs=0.03)


@pytest.mark.parametrize("backend", ["fused", "conv1d"])
def test_speeds_of_either_sign_with_diffusion_and_decay(backend):
    grid, speeds = mg.Grid((0, 2 * np.pi), 128, periodic=True), torch.tensor([[-1.0], [0.0], [0.7]]).double()
    x, model = torch.from_numpy(grid.axes[0]), mg.advection_diffusion("speed", 0.1, decay=0.5)
    found = mg.StencilModel(model, grid, 1e-3, backend=backend).advance(x.sin().expand(3, -1), {"speed": speeds}, 0, 1)
    assert_close(found, np.exp(-0.6) * torch.sin(x - speeds), 1e-3)


def test_a_leftward_flow_mirrors_a_rightward_one_with_its_correction():
    inlet, first = mg.Inlet(0, [mg.Sinusoid(1)]), randn(41)
    schemes = mg.advection(1, left=inlet, right=mg.Outlet()), mg.advection(-1, left=mg.Outlet(), right=inlet)
    psi = torch.tensor([-0.1, 0.01]).double()
    right, left = (mg.Legendre(mg.StencilModel(each, mg.Grid((0, 4), 40), 0.05), 0).corrected(psi) for each in schemes)
    assert_close(left.advance(first.flip(0), {}, 0, 2).flip(0), right.advance(first, {}, 0, 2))


DIFFUSION = {
    "equation": {"name": "diffusion", "diffusivity": "kappa"},
    "grid": {"domain": [0, 1], "coarse_dx": 0.1, "fine_dx": 0.05, "dt": 0.002, "fine_dt": 0.0005},
    "boundaries": {"left": {"type": "inlet", "waves": [{"amplitude": 1}]}, "right": {"type": "fixed"}},
    "parameters": {"kappa": {"mean": 0.5, "std": 0.2, "lower": 0.05, "upper": 1}},
    "truth": {"kappa": 0.3},
    "twin": {"interval": 0.05, "positions": [0.2, 0.5]},
    "observations": {"std": 0.01},
    "inner": {"method": "iterated"},
    "end_time": 6,
}


def test_a_diffusivity_is_estimated():
    assert mg.run(DIFFUSION).summary["parameters"]["kappa"]["mean"] == pytest.approx(0.3, rel=0.03)


def test_a_stability_refusal_names_the_parameter_and_a_step_that_works():
    with pytest.raises(mg.InputError, match=r"unstable at dx = 0.1 with kappa = 0\.9") as refusal:
        mg.run(DIFFUSION, {"grid.dt": 0.025})
    step = float(str(refusal.value).partition("use a step of ")[2].split()[0])
    assert step > 0.003 and mg.run(DIFFUSION, {"grid.dt": step, "end_time": 0.5}).summary["cycles"] == 10
