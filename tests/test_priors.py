import numpy as np
import pytest
import torch
from helpers import assert_close, randn, stepped
from scipy import stats

import mgenkf_torch as mg

SCORES = torch.linspace(-4, 4, 17, dtype=torch.float64)
SIGMA = np.log1p(0.25) ** 0.5


@pytest.mark.parametrize(
    "prior, reference",
    [
        (mg.Normal(1, 2), stats.norm(1, 2)),
        (mg.Normal(1, 2, lower=0, upper=6), stats.truncnorm(-0.5, 2.5, 1, 2)),
        (mg.LogNormal(2, 1), stats.lognorm(SIGMA, scale=2 * np.exp(-(SIGMA**2) / 2))),
        (mg.Uniform(-1, 3), stats.uniform(-1, 4)),
        (mg.LogUniform(300, 3000), stats.loguniform(300, 3000)),
    ],
)
def test_a_prior_s_quantiles_equal_scipy_s(prior, reference):
    np.testing.assert_allclose(prior.value(SCORES), reference.ppf(stats.norm.cdf(SCORES)), rtol=1e-8, atol=1e-9)
    extremes = prior.value(torch.tensor([-60.0, 60.0]))
    assert extremes.isfinite().all() and reference.support()[0] <= extremes[0] < extremes[1] <= reference.support()[1]


def still(grid):
    return mg.TorchModel(lambda state, parameters, start, stop: 0 * state + sum(parameters.values()), grid)


def members_of(parameters, grid=None, members=400):
    return mg.EnKF(still(grid or mg.Grid((0, 1), 4)), 0.0, parameters=parameters, members=members).parameters


def test_samples_keep_their_histogram_and_their_correlation():
    first, second = randn(2, 500).numpy()
    own = {"a": np.exp(first), "b": first + 0.5 * second}
    drawn = members_of({name: mg.Samples(values) for name, values in own.items()})
    assert stats.ks_2samp(drawn["a"], own["a"]).statistic < 0.07 and drawn["a"].min() > 0
    assert stats.spearmanr(*drawn.values())[0] == pytest.approx(stats.spearmanr(*own.values())[0], abs=0.03)


def test_samples_of_a_field_keep_their_mean_and_covariance():
    own = randn(7, 5).cumsum(1)
    drawn = members_of({"a": mg.Samples(own)}, members=10)["a"]
    assert_close(drawn.mean(0), own.mean(0))
    assert_close(drawn.T.cov(), own.T.cov())


def test_positive_samples_of_a_field_stay_positive():
    assert members_of({"a": mg.Samples(randn(7, 5).cumsum(1).exp())})["a"].min() > 0


def lattice(count):
    return np.stack(np.meshgrid(*[(np.arange(count) + 0.5) / count] * 2, indexing="ij"), -1).reshape(-1, 2)


@pytest.mark.parametrize(
    "grid, tolerance",
    [
        (mg.Grid((0, 1), 30), 1e-3),
        (mg.Grid([(0, 1), (0, 1)], 10), 1e-3),
        (mg.StaggeredGrid([(0, 1), (0, 1)], 16), 0.12),
        (mg.Mesh(lattice(10) + 0.01 * randn(100, 2).numpy()), 0.12),
    ],
    ids=["line", "plane", "staggered", "mesh"],
)
def test_a_random_field_has_its_covariance_on_every_space(grid, tolerance):
    model = (
        mg.NavierStokes(grid, 0.01, viscosity=0, forces=[mg.BodyForce("a", along="x")]) if grid.constrained else None
    )
    prior = {"a": mg.RandomField(mg.Normal(3, 2), 0.15)}
    drawn = mg.EnKF(model or still(grid), 0.0, parameters=prior, members=300).parameters["a"].flatten(1)
    gaps = abs(grid.sites.points[:, None] - grid.sites.points)
    gaps = np.minimum(gaps, 1 - gaps) if all(grid.periodic) else gaps
    assert_close(drawn.mean(0), np.full(len(gaps), 3.0), 1e-8)
    assert_close(drawn.T.cov() / 4, np.exp(-0.5 * (gaps**2).sum(-1) / 0.15**2), tolerance)


def test_a_profile_varies_along_one_axis_only():
    field = mg.RandomField(mg.LogNormal(1, 0.5), 0.2, along="y")
    drawn = members_of({"a": field}, mg.Grid([(0, 2), (0, 1)], [6, 10]), 20)["a"]
    assert drawn.std(1).max() < 1e-12 and drawn.std(2).min() > 0.01 and drawn.min() > 0


def test_a_filter_keeps_within_a_prior_without_piling_up_at_its_bound():
    model, readings = still(mg.Grid((0, 1), 4)), mg.Observations([1, 2, 3], [[1.3]] * 3, [0.5], std=0.2)
    enkf = mg.EnKF(model, 0.0, parameters={"a": mg.Uniform(0, 1)}, members=50)
    last = stepped(enkf, readings)[-1].parameters
    assert last.mean() > 0.85 and last.max() < 1 and len(last.unique()) == 50


def heated_rod(cells):
    scheme = mg.diffusion("diffusivity", left=mg.Inlet(0.0, [mg.Sinusoid(1.0, frequency=1.0)]), right=mg.Fixed(1))
    return mg.StencilModel(scheme, mg.Grid((0, 1), cells))


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.filterwarnings("ignore:the readings are")
def test_a_filter_finds_a_diffusivity_field(multigrid):
    def truth(x):
        return 0.3 * torch.exp(0.5 * torch.sin(2 * torch.pi * x))

    sensors, prior = np.linspace(0.1, 0.9, 9), {"diffusivity": mg.RandomField(mg.LogNormal(0.3, 0.15), 0.2)}
    fine, coarse = heated_rod(40), heated_rod(20)
    twin = mg.Twin(
        heated_rod(60), 0.0, truth={"diffusivity": truth}, sensors=sensors, interval=0.05, std=0.01, end_time=3
    )
    estimator = (mg.MGEnKF if multigrid else mg.DualEnKF)(*[fine] * multigrid, coarse, 0.0, parameters=prior, auto=True)
    scores = mg.assimilate(estimator, twin).summary["fields"]["diffusivity"]
    assert scores["rmse"] < 0.04 and scores["coverage"] > 0.5


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: mg.Normal(0, 0), "std"),
        (lambda: mg.Normal(0, 1, lower=1), "bounds"),
        (lambda: mg.LogNormal(-1, 1), "mean"),
        (lambda: mg.Uniform(1, 1), "bounds"),
        (lambda: mg.LogUniform(0, 1), "lower"),
        (lambda: mg.Samples([1, 2]), "5 or more"),
        (lambda: mg.Samples([1] * 9), "all equal"),
        (lambda: mg.RandomField(1.0, 1.0), "one value"),
        (lambda: mg.RandomField(mg.Normal(0, 1), 0), "length"),
        (lambda: members_of({"a": mg.RandomField(mg.Normal(0, 1), 1, along="y")}), "axis"),
        (lambda: members_of({"a": mg.Samples(randn(9, 3))}), "shape"),
    ],
)
def test_a_bad_prior_is_refused(build, message):
    with pytest.raises(mg.InputError, match=message):
        build()
