import numpy as np
import pytest
import torch
from burgers_shock import TRUE_VISCOSITY, viscosity
from helpers import ROOT, amplitude_prior, burgers_pair, burgers_twin, open_ends, stepped
from pretend_device import DEVICE, pretend_device
from test_corrections import own_net

import mgenkf_torch as mg
from mgenkf_torch.inner import gradient, replay_fitter


def test_iterated_finds_the_coefficients_that_make_the_two_models_equal_and_then_rests():
    _, coarse = burgers_pair()
    wanted = torch.tensor([-0.4, 0.1, 0.004, -0.001], dtype=torch.float64)
    correction = mg.Legendre(coarse, 1)
    fine = correction.corrected(wanted)
    estimator = mg.MGEnKF(
        fine, coarse, 1.0, correction=correction, inner=mg.Iterated(), parameters=amplitude_prior(), members=8
    )
    cycles = stepped(estimator, burgers_twin(fine, end_time=60))
    torch.testing.assert_close(estimator.learned_correction().flat_weights(), wanted, rtol=1e-3, atol=0)
    assert not correction.flat_weights().any()
    assert sum(cycle.inner is not None for cycle in cycles[480:]) <= 2


def test_cycles_between_fits_read_nothing_and_mostly_run_nothing(monkeypatch):
    coarse = mg.StencilModel(mg.burgers(0.05, **open_ends()), mg.Grid((0, 2), 8), 1 / 16)
    readings = mg.Observations(np.arange(1, 41) / 16, np.ones((40, 1)), [1], std=0.1)
    visit, between = replay_fitter.ReplayFitter.visit, []

    def counted(*arguments):
        before = counts.copy()
        step = visit(*arguments)
        between.extend([counts - before] if step is None else [])
        return step

    monkeypatch.setattr(replay_fitter.ReplayFitter, "visit", counted)
    options = {"correction": mg.Legendre(coarse, 0), "inner": mg.Iterated(horizon=1, replay=2), "members": 4}
    with pretend_device() as counts, torch.no_grad():
        estimator = mg.MGEnKF(coarse, coarse, 1.0, parameters=amplitude_prior(), device=DEVICE, **options)
        list(estimator.assimilating(readings))
    assert len(between) > 32 and not any(each["reads"] for each in between)
    assert sum(bool(each["operators"]) for each in between) < 8


METHODS = {
    "enkf": mg.InnerEnKF(every=4, prior_std=0.01, walk=1e-3, surrogate_std=1e-3),
    "iterated": mg.Iterated(horizon=16, replay=32),
    "gradient": mg.Gradient(horizon=4, replay=32, evaluations=10),
}
CORRECTIONS = {
    "legendre": lambda model: mg.Legendre(model, 1),
    "built-in net": lambda model: mg.Neural(model, 1 / 16),
    "own net": lambda model: mg.Neural(model, 1 / 16, net=own_net()),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", CORRECTIONS)
def test_every_inner_method_improves_every_correction(method, kind):
    torch.manual_seed(0)
    fine, coarse = burgers_pair(length=2)
    options = {"correction": CORRECTIONS[kind](coarse), "inner": METHODS[method], "members": 30, "start": 99}
    estimator = mg.MGEnKF(fine, coarse, 1.0, parameters={"amplitude": mg.Parameter(0.1, 1e-3)}, **options)
    stepped(estimator, burgers_twin(fine, end_time=30 if method == "enkf" else 6))
    forecast = (torch.ones(1, 17, dtype=torch.float64), {"amplitude": 0.1}, 0, 4)
    target = fine.advance(torch.ones(1, 129, dtype=torch.float64), *forecast[1:])[:, ::8]
    assert (estimator.learned_correction()(*forecast) - target).norm() < 0.6 * (
        coarse.advance(*forecast) - target
    ).norm()


@pytest.mark.parametrize(
    "inner",
    [
        mg.Iterated(horizon=4, replay=8, sensors=mg.GreedySensors(9)),
        mg.Gradient(horizon=2, replay=16, evaluations=4, tolerance=0, through_solver=False),
    ],
)
def test_a_batch_fits_what_each_experiment_fits_alone(inner):
    fine, coarse = burgers_pair(length=2)
    correction = mg.Neural(coarse, 1 / 16, base=mg.Legendre(coarse, 0), width=2, depth=1, kernel=3)
    priors = np.array([[0.05, 0.01], [0.3, 0.0], [0.2, 0.05]])

    def fitted(seed, prior):
        options = {"parameters": {"amplitude": mg.Parameter(*prior)}, "members": 8, "seed": seed}
        estimator = mg.MGEnKF(fine, coarse, 1.0, correction=correction, inner=inner, **options)
        with torch.no_grad():
            return stepped(estimator, burgers_twin(fine, end_time=0.5, seed=seed))[-1].psi

    together = fitted([0, 1, 2], priors.T)
    assert not correction.untrained(together)
    # Finite differences amplify rounding: a change of 1e-14 in the prior moves these weights by 1e-4.
    for seed, prior in enumerate(priors):
        torch.testing.assert_close(together[seed], fitted(seed, prior), atol=1e-3, rtol=0)


def test_a_net_that_fails_the_free_run_is_not_used(monkeypatch):
    monkeypatch.setattr(gradient, "stays_bounded", lambda *_: np.array([False]))
    fine, coarse = burgers_pair(length=2)
    correction = mg.Neural(coarse, 1 / 16)
    estimator = mg.MGEnKF(
        fine, coarse, 1.0, correction=correction, inner=METHODS["gradient"], parameters=amplitude_prior()
    )
    last = stepped(estimator, burgers_twin(fine, end_time=1))[-1]
    assert (last.inner.accepted, last.inner.rejected) == (0, 1)
    assert torch.equal(last.psi[0], correction.flat_weights())


@pytest.mark.parametrize(
    ("preset", "overrides"), [("burgers", {}), ("advection", {"grid.cfl": 0.125, "end_time": 150})]
)
def test_iterated_is_accurate_and_honest(preset, overrides):
    summary = mg.run(preset, overrides | {"seed": 31}).summary
    estimate = summary["parameters"]["amplitude"]
    assert estimate["error"] < 3 * estimate["std"] < 0.03 * estimate["truth"]
    assert summary["spread"] == pytest.approx(summary["rmse"]["coarse"], rel=0.5)


def test_a_bias_that_is_left_in_widens_the_reported_spread():
    ignored, widened = (
        mg.run("burgers", {"outer.bias": bias}).summary["parameters"]["amplitude"] for bias in ("ignore", "widen")
    )
    assert ignored["error"] > 10 * ignored["std"]
    assert widened["std"] / 3 < widened["error"] < 3 * widened["std"]


def test_burgers_neural_learns_from_scratch():
    summary = mg.run("burgers-neural", {"seed": 31}).summary
    assert summary["parameters"]["amplitude"]["error"] < 0.015 * 0.2
    assert summary["rmse"]["coarse"] < 0.02 * 0.2
    assert summary["rmse"]["fine"] < 0.005 * 0.2


def test_the_stored_net_works_frozen():
    stored = ROOT / "models" / "burgers-neural" / "correction.safetensors"
    result = mg.run("burgers-neural", {"correction.file": stored, "inner.method": "none", "end_time": 100})
    assert result.summary["rmse"]["coarse"] < 0.02 * 0.2
    assert np.ptp(result.dataset.psi_mean.values, axis=0).max() == 0


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_the_viscosity_of_an_unresolved_shock(outside_data):
    path = outside_data / "burgers-shock" / "burgers_shock.mat"
    assert viscosity(path, "iterated", seed=31)[0] == pytest.approx(TRUE_VISCOSITY, rel=0.05)
    assert viscosity(path, "none", seed=31)[0] > 1.5 * TRUE_VISCOSITY
