import math

import numpy as np
import pytest
import torch
from helpers import amplitude_prior, assert_close, burgers_pair, burgers_twin, randn, stepped
from hypothesis import given, strategies as st
from standard_filters import PUBLISHED
from test_filters import ROTATION, Linear

import mgenkf_torch as mg
from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.localisation import LocalDomains, gaspari_cohn
from mgenkf_torch.analysis.rotation import mean_preserving_rotation
from mgenkf_torch.report.scores import ensemble_scores
from mgenkf_torch.stages.inflation import relaxed

ANALYSES = {"stochastic": mg.Stochastic(), "denkf": mg.DEnKF(), "etkf": mg.ETKF(), "rotated": mg.ETKF(rotate=True)}
RING = mg.Grid((0, 12), 12, periodic=True)


def centred(*shape, seed):
    values = randn(*shape, seed=seed)
    return values - values.mean(-2, keepdim=True)


def analysed(analysis, values, positions, ensemble=None, sensors=None, **options):
    """One analysis of a fixed ensemble on the ring."""
    errors = {key: options.pop(key) for key in ("std", "covariance") if key in options}
    ensemble = randn(8, 12) if ensemble is None else ensemble
    estimator = mg.EnKF(mg.TorchModel(None, RING), ensemble, members=len(ensemble), analysis=analysis, **options)
    (cycle,) = estimator.assimilating(mg.Observations([0], [values], sensors or positions, **errors))
    return cycle


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("sensors", [3, 11])
def test_each_analysis_gives_the_kalman_mean_and_likelihood_with_a_full_covariance(name, sensors, either_path):
    root, values, ensemble = randn(sensors, sensors, seed=1), randn(sensors, seed=2), randn(8, 12)
    noise, operator = root @ root.T + torch.eye(sensors), torch.eye(12, dtype=torch.float64)[:sensors]
    cycle = analysed(ANALYSES[name], values.numpy(), np.arange(sensors), covariance=noise)
    kalman = mg.KalmanFilter(ensemble.mean(0), ensemble.T.cov())
    predictive = torch.distributions.MultivariateNormal(
        operator @ kalman.mean, operator @ kalman.covariance @ operator.T + noise
    )
    kalman.analyse(values, operator, noise)
    assert_close(cycle.ensemble.mean(0), kalman.mean)
    assert_close(cycle.log_likelihood(), predictive.log_prob(values))
    if name in ("etkf", "rotated"):
        assert_close(cycle.ensemble.T.cov(), kalman.covariance)


def test_the_etkf_is_the_kalman_filter_over_a_whole_linear_run():
    ensemble, values = randn(6, 3), randn(9, 1, seed=1)
    enkf = mg.EnKF(Linear(), ensemble, members=6, analysis=mg.ETKF(rotate=True))
    kalman = mg.KalmanFilter(ensemble.mean(0), ensemble.T.cov())
    for cycle, value in zip(
        enkf.assimilating(mg.Observations(np.arange(1, 10), values, [1], std=0.5)), values, strict=True
    ):
        kalman.forecast(ROTATION)
        kalman.analyse(value, [[0, 1, 0]], [[0.25]])
        assert_close(cycle.ensemble.T.cov(), kalman.covariance)
    assert_close(enkf.ensemble.mean(0), kalman.mean)


def test_rotations_are_orthogonal_keep_the_mean_and_favour_no_direction():
    rotations = mean_preserving_rotation(randn(4000, 5, 5))
    assert_close(rotations @ rotations.mT, torch.eye(5, dtype=torch.float64).expand(4000, 5, 5))
    assert_close(rotations.sum(-1), torch.ones(4000, 5, dtype=torch.float64))
    assert (rotations.mean(0) - 0.2).abs().max() < 0.03


def test_gaspari_cohn_has_its_published_values():
    assert_close(gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 3])), np.array([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("name", ["stochastic", "denkf", "etkf"])
def test_batched_local_analyses_equal_a_loop_over_nodes(name, periodic):
    grid, positions = mg.Grid((0, 12), 12, periodic=periodic, variables=2), np.array([0.3, 2, 5.5, 6, 11.6])
    ensemble, extra = randn(6, grid.size), randn(1, 5, seed=4)
    parts = (centred(6, 5, seed=1), randn(1, 5, seed=2), centred(6, 5, seed=3))
    batched = LocalDomains(grid, positions[:, None], 1.5).update(ANALYSES[name], ensemble, Departures(*parts), extra)
    for entry, (x,) in enumerate(grid.coordinates):
        distance = np.abs(positions - x)
        taper = torch.from_numpy(
            gaspari_cohn((np.minimum(distance, 12 - distance) if periodic else distance) / 1.5)
        ).sqrt()
        alone = ANALYSES[name].update(
            ensemble[:, [entry]], Departures(*(part * taper for part in parts)), extra * taper
        )
        for together, single in zip(batched, alone, strict=True):
            assert_close(together[:, [entry]], single)


@pytest.mark.parametrize("name", ANALYSES)
def test_rescaling_one_sensor_changes_nothing(name):
    scale, values, std = np.array([1, 1e6, 1]), np.array([0.5, -1, 2]), np.array([0.3, 0.5, 1])
    scaled = mg.Sensors([1, 4.5, 7], transform=lambda points: points * torch.from_numpy(scale))
    plain = analysed(ANALYSES[name], values, [1, 4.5, 7], std=std)
    assert_close(
        analysed(ANALYSES[name], values * scale, None, sensors=scaled, std=std * scale).ensemble, plain.ensemble
    )


@pytest.mark.parametrize("name", ANALYSES)
def test_a_hundred_thousand_observations_need_no_matrix_of_that_size(name):
    positions = np.random.default_rng(0).uniform(0, 12, 100_000)
    cycle = analysed(ANALYSES[name], np.ones(100_000), positions, ensemble=randn(20, 12), std=1)
    assert (cycle.ensemble.mean(0) - 1).abs().max() < 0.01


def test_a_nonlinear_operator_is_followed():
    sensors = mg.Sensors(count=1, operator=lambda field, grid: field.square().mean(-1, keepdim=True))
    cycle = analysed(mg.ETKF(), [4.41], None, ensemble=2 + 0.05 * randn(8, 1).expand(8, 12), sensors=sensors, std=1e-3)
    assert float(cycle.ensemble.mean()) == pytest.approx(2.1, abs=0.005)


def test_localisation_without_coordinates_is_an_error():
    sensors = mg.Sensors(count=1, operator=lambda field, grid: field.mean(-1, keepdim=True))
    with pytest.raises(mg.InputError, match="each sensor's position"):
        analysed(mg.LETKF(), [0.0], None, sensors=sensors, std=1, localisation=mg.Localisation(2))
    with pytest.raises(mg.InputError, match="needs a localisation"):
        analysed(mg.LETKF(), [0.0], [1], std=1)


def test_each_inflation_does_what_it_says():
    def spread(**settings):
        return analysed(
            mg.ETKF(), [0.0], [3], ensemble=randn(2000, 12), std=1, inflation=mg.Inflation(**settings)
        ).ensemble.std(0)

    assert_close(spread(factor=1.2), 1.2 * spread())
    assert_close(spread(relaxation=0.5), (spread() + randn(2000, 12).std(0)) / 2)
    assert_close(spread(additive=0.5), (spread() ** 2 + 0.25).sqrt(), 0.04)
    assert torch.equal(relaxed(torch.ones(4, 2), torch.ones(4, 2), 0.5), torch.ones(4, 2))


def test_adaptive_inflation_saves_a_filter_that_diverges_without_and_divergence_is_reported():
    short = {"end_time": 80, "members": 30, "outer.inflation.factor": 1}
    with pytest.warns(UserWarning, match="the filter has diverged"):
        assert "diverged" in mg.run("lorenz96", short).summary["warning"]
    summary = mg.run("lorenz96", short | {"outer.inflation.adaptive": True, "output.average_from": 50}).summary
    assert summary["rmse"]["coarse"] < 0.4
    assert summary["chi_square"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_scores_over_a_shorter_run(name):
    preset, overrides, value = PUBLISHED[name]
    span = {"end_time": 120} if preset == "lorenz96" else {"end_time": 1200, "output.average_from": 200}
    assert mg.run(preset, overrides | span).summary["rmse"]["coarse"] == pytest.approx(value, abs=0.015)


@pytest.mark.parametrize("analysis", [mg.DEnKF(), mg.ETKF(rotate=True), mg.LETKF()])
@pytest.mark.parametrize("reforecast", [False, True])
def test_each_analysis_works_in_the_multigrid_filter(analysis, reforecast):
    fine, coarse = burgers_pair(length=3)
    options = {"localisation": mg.Localisation(1)} if analysis.needs_localisation else {}
    options |= {
        "correction": mg.Legendre(coarse),
        "inner": mg.Iterated(),
        "parameters": amplitude_prior(),
        "members": 10,
    }
    estimator = mg.MGEnKF(fine, coarse, 1.0, analysis=analysis, reforecast=reforecast, start=3, **options)
    assert float(stepped(estimator, burgers_twin(fine, end_time=25))[-1].parameters.mean()) == pytest.approx(
        0.2, rel=0.04
    )


@given(seed=st.integers(0, 1000), members=st.integers(2, 9))
def test_crps_and_ranks_equal_their_definitions(seed, members):
    ensemble, target = randn(members, 7, seed=seed), randn(1, 7, seed=seed + 1)
    scores = ensemble_scores(ensemble, target, None)
    assert_close(scores["crps"], (ensemble - target).abs().mean() - (ensemble[:, None] - ensemble).abs().mean() / 2)
    assert scores["rank_counts"].tolist() == (ensemble < target).sum(0).bincount(minlength=members + 1).tolist()


def test_the_likelihood_is_differentiable_through_the_whole_filter():
    _, coarse = burgers_pair("conv1d", length=2)
    twin = burgers_twin(burgers_pair(length=2)[0], end_time=0.25)

    def likelihood(psi):
        model = mg.Legendre(coarse, 0).corrected(psi)
        estimator = mg.DualEnKF(model, 1.0, initial_std=0.02, members=5, parameters=amplitude_prior())
        return sum(cycle.log_likelihood() for cycle in estimator.assimilating(twin))

    assert torch.autograd.gradcheck(likelihood, torch.tensor([-0.2, 0.004], dtype=torch.float64, requires_grad=True))


def test_spectral_and_finite_difference_ks_agree_and_lorenz_is_fourth_order(either_path):
    grid = mg.Grid((0, 8 * math.pi), 256, periodic=True)
    state = torch.from_numpy(np.cos(grid.axes[0] / 4) * (1 + np.sin(grid.axes[0] / 2)))[None]
    differences = mg.StencilModel(mg.kuramoto_sivashinsky(), grid, 1e-5)
    assert_close(mg.SpectralKS(grid, 0.05).advance(state, {}, 0, 1), differences.advance(state, {}, 0, 1), 3e-3)
    start = 3 * randn(2, 12)
    exact, long, short = (mg.Lorenz96(RING, dt).advance(start, {}, 0, 0.2) for dt in (1e-4, 0.01, 0.005))
    assert math.log2((long - exact).norm() / (short - exact).norm()) == pytest.approx(4, abs=0.2)
    slope = [(x[(j + 1) % 12] - x[j - 2]) * x[j - 1] - x[j] + 8 for x in start.tolist() for j in range(12)]
    assert_close((mg.Lorenz96(RING, 1e-7).advance(start, {}, 0, 1e-7) - start).flatten() / 1e-7, np.array(slope), 1e-3)


def test_advection_diffusion_follows_a_decaying_wave():
    grid = mg.Grid((0, 2 * math.pi), 128, periodic=True)
    x = torch.from_numpy(grid.axes[0])[None]
    after = mg.StencilModel(mg.advection_diffusion(1.0, 0.1), grid, 0.002).advance(x.sin(), {}, 0, 1)
    assert_close(after, math.exp(-0.1) * (x - 1).sin(), 5e-4)


def test_rescue_brings_back_a_filter_that_has_lost_track():
    lost = {
        "twin.initial_std": 3,
        "outer.analysis": "etkf",
        "outer.inflation.factor": 1.005,
        "members": 24,
        "end_time": 40,
    }
    with pytest.warns(UserWarning, match="diverged"):
        assert mg.run("lorenz96", lost).summary["rmse"]["coarse"] > 1
    assert mg.run("lorenz96", lost | {"outer.inflation.rescue": True}).summary["rmse"]["coarse"] < 0.3
