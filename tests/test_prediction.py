"""A posterior that is run again: against exact predictive distributions, on two grids, and from stored results."""

import shutil
import warnings

import numpy as np
import pytest
import torch
from helpers import QUICK, ROOT, assert_close
from scipy import integrate, stats

import mgenkf_torch as mg
from mgenkf_torch.calibration.assembly import of_models
from mgenkf_torch.cli import main
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.prediction import scores
from mgenkf_torch.prediction.ensemble import as_fine
from mgenkf_torch.prediction.members import stored_members

FIXTURES = ROOT / "tests" / "fixtures"
LINE = {"a": mg.Normal(0, 2), "b": mg.Normal(1, 3)}
RING = mg.Grid((0, 1), 8, periodic=True)


def normal_crps(mean, std, value):
    z = (value - mean) / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def exact_posterior(design, values, std, mean, covariance):
    gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + std**2 * np.eye(len(design)))
    return mean + gain @ (values - design @ mean), covariance - gain @ design @ covariance


def moments_of(design, mean, covariance):
    return design @ mean, np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design))


def line(x):
    return lambda p: p["a"] + p["b"] * np.asarray(x)


@pytest.fixture(scope="module")
def fitted_line():
    """The places lie close together, so that the two numbers are correlated by -0.999."""
    x = np.linspace(9.5, 10.5, 8)
    values = np.random.default_rng(0).normal(0.5 + 2 * x, 0.1)
    exact = exact_posterior(np.c_[x**0, x], values, 0.1, np.array([0, 1]), np.diag([4.0, 9]))
    return mg.calibrate(line(x), values, std=0.1, parameters=LINE), exact, (x, values)


def test_the_scores_are_those_of_a_normal_distribution_and_of_the_integral():
    members, std = 1 + 2 * stats.norm.ppf((np.random.default_rng(0).permutation(400)[:, None] + 0.5) / 400), np.ones(1)
    for value in (-4.0, 1.0, 2.5):
        assert scores.crps(members, std, np.array([value])) == pytest.approx(normal_crps(1, 5**0.5, value), abs=0.01)
    assert scores.quantile(members, std, 0.95) == pytest.approx(1 + 1.6449 * 5**0.5, abs=0.01)
    two_peaks = np.random.default_rng(1).permutation(np.repeat([-3.0, 2.0], 300))[:, None]

    def miss(x):
        return (stats.norm.cdf(x, [-3, 2]).mean() - (x > 0.5)) ** 2

    integral = integrate.quad(miss, -12, 0.5)[0] + integrate.quad(miss, 0.5, 12)[0]
    assert scores.crps(two_peaks, std, np.array([0.5])) == pytest.approx(integral, abs=0.01)


def test_a_function_gets_the_exact_predictive_distribution_with_its_scores(fitted_line):
    result, exact, _ = fitted_line
    x = np.array([0.0, 10, 12])
    design, values = np.c_[x**0, x], 0.5 + 2 * x + [0.1, -0.1, 0.05]
    mean, std = moments_of(design, *exact)
    predicted = mg.predict(result, line(x), values, std=0.1, members=1000)
    found, own, total = (
        predicted.dataset.isel(cycle_time=0),
        predicted.summary["scores"]["readings"],
        np.hypot(std, 0.1),
    )
    assert_close(found["predicted_mean"].values, mean, 1e-6)
    assert_close(found["predicted_std"].values, std, 1e-6)
    assert_close((found["predicted_upper"].values - mean) / std, np.full(3, 1.645), 0.15)
    assert_close((found["predicted_reading_lower"].values - mean) / total, np.full(3, -1.645), 0.15)
    assert own["rmse"] == pytest.approx(np.sqrt(np.mean((mean - values) ** 2)))
    assert own["crps"] == pytest.approx(normal_crps(mean, total, values).mean(), rel=0.04)
    assert own["coverage"] == np.mean(abs(values - mean) < 1.645 * total)
    before, spread = moments_of(design, np.array([0, 1]), np.diag([4.0, 9]))
    assert own["prior"]["crps"] == pytest.approx(normal_crps(before, np.hypot(spread, 0.1), values).mean(), rel=0.04)


def test_readings_that_were_fitted_do_not_score_it(fitted_line):
    result, _, (x, values) = fitted_line
    assert mg.predict(result, line(x), values, std=0.1).summary["scores"] == {}
    again = np.random.default_rng(1).normal(0.5 + 2 * x, 0.1)
    assert mg.predict(result, line(x), again, std=0.1).summary["scores"]["readings"]["readings"] == 8


def test_a_poor_coarse_function_still_gives_the_fine_mean_in_a_few_calls(fitted_line):
    result, exact, _ = fitted_line
    x, calls = np.array([0.0, 10, 12]), []

    def fine(p):
        calls.append(p)
        return line(x)(p)

    found = mg.predict(result, fine, coarse=lambda p: 3 + 0.6 * line(x + 0.01)(p), members=400).dataset
    mean, std = moments_of(np.c_[x**0, x], *exact)
    assert len(calls) == 6
    assert_close(found["predicted_mean"].values[0], mean, 1e-6)
    assert found["predicted_std"].values[0] == pytest.approx(std, rel=0.05)


def test_a_coarse_model_that_says_nothing_of_the_fine_one_does_not_narrow_the_bands():
    members, paired, fine = torch.randn(212, 500, generator=torch.Generator().manual_seed(0)).split([200, 6, 6])
    found = as_fine(0.1 * members, 0.1 * paired, 5 + fine, seed=0)
    truth = 5 + torch.randn(500, generator=torch.Generator().manual_seed(1))
    lower, upper = found.quantile(torch.tensor([0.05, 0.95]), 0)
    assert 0.8 < ((lower < truth) & (truth < upper)).float().mean() < 0.95


def test_given_parameters_replace_add_and_leave_out(fitted_line):
    result, (mean, covariance), _ = fitted_line
    given = {"a": None, "c": mg.Normal(5, 0.3), "d": 2}
    found = mg.predict(result, lambda p: p["d"] * p["b"] + p["c"], parameters=given).dataset
    assert found["predicted_mean"].item() == pytest.approx(2 * mean[1] + 5)
    assert found["predicted_std"].item() == pytest.approx(np.sqrt(4 * covariance[1, 1] + 0.09))


def shifted(u, p, start, stop):
    """Each unit of time moves the ring by one node, and adds the source."""
    return u.roll(round(stop - start), -1) + (stop - start) * p["source"]


def ring_design(times, nodes):
    return np.array([np.r_[time, np.roll(np.eye(8), time, 0)[node]] for time in times for node in nodes])


@pytest.fixture(scope="module")
def ring():
    """A source and a first state that the readings cannot tell apart. Also their exact posterior."""
    values = np.random.default_rng(2).normal(1, 0.3, (2, 2))
    root = FieldNoise(RING, 0.2, 0.5, precise=True)
    rows = root.shaped(torch.eye(root.draws, dtype=torch.float64)).numpy()
    covariance = np.diag(np.r_[0.04, np.zeros(8)]) + np.pad(rows.T @ rows, (1, 0))
    exact = exact_posterior(ring_design([1, 2], [0, 3]), values.ravel(), 0.1, np.r_[0.1, np.ones(8)], covariance)
    model, readings = mg.TorchModel(shifted, RING), mg.Observations([1, 2], values, [0, 3 / 8], std=0.1)
    options = {"parameters": {"source": mg.Normal(0.1, 0.2)}, "initial_std": 0.5, "initial_length": 0.2}
    with warnings.catch_warnings(action="ignore"):
        return model, mg.calibrate(model, readings, initial=1.0, members=30, **options), exact, readings, options


def test_the_future_keeps_the_correlation_of_a_number_with_the_first_state(ring, tmp_path):
    model, result, exact, *_ = ring
    result.save(tmp_path, figures=False)
    mean, std = moments_of(ring_design([5], range(8)), *exact)
    later = mg.Observations([5], [mean[:2] + 0.05], [0, 1 / 8], std=0.1)
    predicted = mg.predict(tmp_path, model, later)
    last, own = predicted.dataset.isel(time=-1), predicted.summary["scores"]["u"]
    assert_close(last["ensemble_mean"].values, mean, 1e-6)
    assert_close(last["ensemble_spread"].values, std, 1e-6)
    kept = ring_design([2], [0, 1]) @ exact[0]
    assert own["persistence"]["crps"] == pytest.approx(abs(kept - later.values).mean())
    assert own["prior"]["rmse"] == pytest.approx(np.sqrt(np.mean((1.5 - later.values) ** 2)))


def test_a_new_case_leaves_the_first_state_behind_and_may_have_its_own_doubt(ring):
    model, result, (mean, covariance), *_ = ring
    last = mg.predict(result, model, initial=3.0, start_time=10, times=[14], initial_std=0.2).dataset.isel(time=-1)
    assert_close(last["ensemble_mean"].values, [3 + 4 * mean[0]] * 8, 1e-6)
    assert_close(last["ensemble_spread"].values, [np.sqrt(16 * covariance[0, 0] + 0.04)] * 8, 1e-6)


def test_the_first_state_goes_to_a_finer_grid(ring):
    model, result, *_ = ring
    finer = mg.TorchModel(shifted, mg.Grid((0, 1), 24, periodic=True))
    few, many = (mg.predict(result, each, times=[0]).dataset["ensemble_spread"].values[0] for each in (model, finer))
    assert_close(many[::3], few)


def test_members_that_fail_are_left_out_and_reported(ring):
    _, result, (mean, covariance), *_ = ring

    def fragile(limit):
        return mg.TorchModel(lambda u, p, *span: shifted(u, p, *span).where(p["source"] < limit, torch.nan), RING)

    with pytest.warns(UserWarning, match="of 200 members failed"):
        predicted = mg.predict(result, fragile(mean[0] + covariance[0, 0] ** 0.5), until=4)
    assert predicted.summary["failed_members"] == pytest.approx(32, abs=12)
    assert predicted.dataset["state_upper"].notnull().all()
    with pytest.raises(mg.DivergenceError, match="members failed by t = 1"):
        mg.predict(result, fragile(mean[0] - covariance[0, 0] ** 0.5), until=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to predict"),
        ({"until": -1}, "later --until"),
        ({"until": 3, "times": [3]}, "drop one"),
        ({"until": 3, "fine_runs": 4}, "give coarse"),
        ({"until": 3, "start_time": 1}, "give initial"),
        ({"until": 3, "std": 0.1}, "that of sensors"),
        ({"until": 3, "parameters": {"sauce": None}}, "no 'sauce'"),
        ({"until": 3, "members": 2}, "from 3 up"),
    ],
)
def test_bad_input_is_named(ring, options, message):
    with pytest.raises(mg.InputError, match=message):
        mg.predict(ring[1], ring[0], **options)


def test_a_first_state_is_not_stretched_to_a_longer_domain_and_a_prediction_has_no_posterior(ring):
    model, result, *_ = ring
    with pytest.raises(mg.InputError, match="estimated within"):
        mg.predict(result, mg.TorchModel(shifted, mg.Grid((0, 2), 16, periodic=True)), until=3)
    with pytest.raises(mg.InputError, match="has no posterior"):
        mg.predict(mg.predict(result, model, until=3), model, until=4)


def relaxing(u, p, start, stop):
    rest = p["level"] + p["scale"] * p["shape"](torch.linspace(0, 1, u.shape[-1]).to(u))
    return rest + (u - rest) * np.exp(start - stop)


@pytest.mark.filterwarnings("ignore")
def test_the_stored_members_are_those_of_the_result_on_any_grid():
    grids = [mg.Grid((0, 1), cells) for cells in (24, 6)]
    fine, coarse = (mg.TorchModel(relaxing, grid) for grid in grids)
    priors = {"scale": mg.LogUniform(0.5, 2), "level": mg.RandomField(mg.Uniform(0, 1), 0.4)}
    priors["shape"] = mg.Law((0, 1), 1, 0.3, positive=True, length=1)
    # A misfit, for which the error bars may be widened.
    readings = mg.Observations([1, 2], [[1.0, 0.8, 1.1], [1.6, 0.9, 1.5]], [0.1, 0.5, 0.9], std=0.05)
    options = {"coarse": coarse, "parameters": priors, "initial": 0.0, "members": 40}
    result = mg.calibrate(fine, readings, **options)
    unknowns, dataset = stored_members(result.dataset, "posterior").unknowns, result.dataset
    assert_close(unknowns["scale"].on(None, "scale"), dataset["parameter_samples"].values, 1e-4)
    assert_close(unknowns["level"].on(grids[1], "level"), dataset["field_samples_level"].values, 1e-4)
    assert_close(unknowns["shape"].scores.mean(0), dataset["law_centre_shape"].values)
    calibration = of_models(fine, readings, **options)[0].calibration
    level = stored_members(dataset, "prior").unknowns["level"].on(grids[0], "level")
    assert_close(level, calibration.space.named(calibration.prior, grids[0])["level"], 1e-4)


def test_a_steady_case_stays_steady_and_scores_a_twin():
    model = mg.TorchModel(lambda u, p, start, stop: p["rest"] + (u - p["rest"]) * np.exp(start - stop), RING)

    def twin(seed):
        return mg.Twin(model, 0.0, truth={"rest": 2.0}, sensors=[0, 0.5], interval=1, end_time=1, std=0.1, seed=seed)

    result = mg.calibrate(model, twin(0), parameters={"rest": mg.Normal(1, 1)}, initial=0.0, steady=True)
    estimate = result.summary["parameters"]["rest"]
    assert mg.predict(result, model).dataset["ensemble_mean"].values == pytest.approx(estimate["mean"], rel=1e-3)
    summary = mg.predict(result, model, twin(1)).summary
    assert summary["state"]["u"]["rmse"] == pytest.approx(estimate["error"], abs=0.005)
    assert set(summary["scores"]["u"]) == {"readings", "rmse", "crps", "coverage", "prior"}


def test_a_law_that_is_called_where_no_reading_was_gets_a_warning():
    model = mg.TorchModel(lambda u, p, start, stop: u + (stop - start) * p["R"](u), RING)
    readings = mg.Observations([1, 2, 3], [0.2, 0.3, 0.4], [0], std=0.01)
    result = mg.calibrate(model, readings, parameters={"R": mg.Law((0, 2), 0.1, 0.05, length=1)}, initial=0.1)
    assert "warning" not in mg.predict(result, model, until=3).summary
    for first, message in ((1.2, "rests on the law's prior"), (3.0, "constant beyond its range")):
        with pytest.warns(UserWarning, match=message):
            mg.predict(result, model, initial=first, until=3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_command_goes_on_with_a_filter_and_scores_it_on_its_twin(tmp_path, capsys):
    run = mg.run("burgers", QUICK | {"end_time": 12}, out=tmp_path)
    assert main(["predict", str(tmp_path), "--until", "13", "--set", "output.figures=true"]) == 0
    assert "Better than doing nothing" in capsys.readouterr().out
    predicted, ahead = mg.Result.load(tmp_path / "prediction"), mg.forecast(tmp_path, 13).dataset.isel(time=-1)
    last, own = predicted.dataset.isel(time=-1), predicted.summary["scores"]["u"]
    assert predicted.dataset["cycle_time"][0] == pytest.approx(run.summary["end_time"])
    assert abs(last["fine_state"] - ahead["fine_state"]).max() < 0.005
    assert own["crps"] < own["persistence"]["crps"] / 2 and 0.8 < own["coverage"] < 0.97
    page = (tmp_path / "prediction" / "report.html").read_text()
    assert page.count("<figure>") == 3 and "persistence" in page
    assert len(mg.export(tmp_path / "prediction")) == 1
    for more in (["--set", "outer.lag=2"], ["--set", "parameters.amplitude.mean=1"], ["--members", "21"]):
        assert main(["predict", str(tmp_path), "--overwrite", *more]) == 2
    assert main(["predict", str(tmp_path), "--overwrite", "--out", str(tmp_path)]) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["version-1/calibration/ies-finished", "version-1/untuned-run", "version-2/parameters", "version-2/state"]
)
def test_results_of_the_releases_predict(name, tmp_path):
    stored = mg.Result.load(shutil.copytree(FIXTURES / name, tmp_path / "run"))
    summary = mg.predict(tmp_path / "run").summary
    assert summary["end_time"] > stored.summary["end_time"]
    assert summary["scores"]["u"]["rmse"] < summary["scores"]["u"]["prior"]["rmse"] / 3


@pytest.mark.filterwarnings("ignore")
def test_a_field_of_a_release_is_taken_from_its_samples():
    model = mg.TorchModel(lambda u, p, start, stop: u + (stop - start) * p["source"], RING)
    readings = mg.Observations([1], [[1.2, 0.7]], [0, 0.5], std=0.05)
    result = mg.calibrate(
        model, readings, parameters={"source": mg.RandomField(mg.LogNormal(1, 0.3), 0.3)}, initial=0.0
    )
    released = mg.Result(result.summary, result.dataset.drop_vars(["posterior_members", "prior_members"]))
    found = mg.predict(released, model, initial=0.0, times=[2]).dataset
    assert_close(found["ensemble_spread"].values[0], 2 * result.dataset["field_std_source"].values, 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_an_experiment_with_a_function_predicts_another(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text("def near(p):\n    return [p['a']]\n\ndef far(p):\n    return [3 * p['a']]\n")
    experiment = {"fine": {"function": "own.py:near"}, "filter": "fine-enkf", "output": {"figures": False}}
    experiment |= {"parameters": {"a": {"mean": 0, "std": 1}}, "observations": {"values": [2], "std": 1}}
    mg.calibrate(experiment, out="fit")
    own = mg.predict("fit", overrides={"fine.function": "own.py:far", "observations.values": [4]}).summary["scores"]
    assert (own["readings"]["rmse"], own["readings"]["prior"]["rmse"]) == pytest.approx((1, 4))


@pytest.mark.filterwarnings("ignore")
def test_a_misfit_widens_the_band_and_leaves_the_mean():
    times = np.linspace(0, 1, 60)
    readings = mg.Observations(times, 1 + 0.5 * np.sin(2 * np.pi * times), [0], std=0.05)
    result = mg.calibrate(lambda p: p["a"] + 0 * times, readings, parameters={"a": mg.Normal(1, 1)})
    own, found = result.summary["parameters"]["a"], mg.predict(result, lambda p: (p["a"] - 1) ** 2).dataset
    assert own["std"] > 3 * own["members_std"] and found["predicted_std"].item() > own["std"] ** 2 / 2
    assert found["predicted_mean"].item() == pytest.approx(own["members_std"] ** 2, rel=0.1)


@pytest.mark.filterwarnings("ignore")
def test_a_filter_in_memory_goes_on_from_its_last_members(ring):
    model, _, _, readings, options = ring
    estimator = mg.EnKF(model, 1.0, members=30, **options)
    predicted = mg.predict(mg.assimilate(estimator, readings), model, until=5).dataset
    states = estimator.ensemble.roll(3, -1) + 3 * estimator.parameters["source"][:, None]
    assert predicted["time"].values.tolist() == [3, 4, 5]
    assert_close(predicted["ensemble_mean"].values[-1], states.mean(0), 1e-6)
    assert_close(predicted["ensemble_spread"].values[-1], states.std(0), 1e-6)


def test_persistence_starts_from_the_record_s_end_whichever_sensors_were_held_out():
    model, times = mg.TorchModel(shifted, RING), np.arange(5.0)
    readings = mg.Observations(times, 1 + 0.1 * times[:, None] + [0, 0.02], [0, 3 / 8], std=0.1).holding_out([1])
    result = mg.calibrate(model, readings, initial=1.0, parameters={"source": mg.Normal(0.1, 0.2)}, end_time=2)
    data = mg.predict(result, model, readings).dataset
    assert_close(data["persistence"].values[1:], np.repeat([[1, 1.02], [1.2, 1.22]], 2, 0))
