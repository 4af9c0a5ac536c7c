"""Error bars that widen for a misfit, and the report of where and when it lies."""

import numpy as np
import pytest
import torch
from helpers import assert_close, randn
from pretend_device import DEVICE, pretend_device

import mgenkf_torch as mg
from mgenkf_torch.analysis.misfit import Misfit, first_sums, standardised

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINE = {"a": mg.Parameter(1, 2), "b": mg.Parameter(0, 2)}
GRID, PLACES = mg.Grid((0, 1), 8, periodic=True), np.arange(8) / 8


def lasting(residuals, present=None):
    """Of `(time, case, 1, sensor)`."""
    present, sums = torch.ones_like(residuals) if present is None else present, first_sums(0 * residuals[0, ..., :1])
    for row, seen in zip(residuals * present, present, strict=True):
        sums, _ = Misfit.seen(sums, row, seen)
    return Misfit().lasting(sums).flatten()


def line_fit(x, readings):
    return mg.calibrate(lambda given: given["a"] + given["b"] * x, readings, std=0.01, parameters=LINE)


def heating(rate=lambda given, state: given["q"], leak=0.0):
    """Each cell is heated and cools. With a `leak`, the two at x = 0.5 and 0.625 lose more heat after t = 2."""

    def advance(state, given, start, stop):
        cells = torch.arange(8, device=state.device)
        lost = leak * (start >= 2) * ((cells == 4) | (cells == 5))
        return state + (stop - start) * (rate(given, state) - state - lost)

    return mg.TorchModel(advance, GRID)


def heated_readings(leak, interval=0.05, seed=0):
    given = {"sensors": PLACES, "interval": interval, "end_time": 4, "std": 0.01, "seed": seed}
    return mg.Twin(heating(leak=leak), 0.0, truth={"q": 1.0}, **given)


def estimate(kind, source, model=None, prior=None, **options):
    model, options = model or heating(), {"parameters": {"q": prior or mg.Parameter(0.8, 0.3)}} | options
    if kind == "filter":
        return mg.assimilate(mg.EnKF(model, 0.0, auto=True, members=40, **options), source, snapshots=2)
    return mg.calibrate(model, source, initial=0.0, **options)


@pytest.mark.parametrize("std", [1, 5])
def test_noise_of_any_size_seldom_lasts(std):
    assert (lasting(std * randn(60, 1000, 1, 6)) > 0).double().mean() < 0.04


def test_what_lasts_is_the_misfits_own_chi_square_also_with_gaps():
    misfit, present = 3 * torch.sin(torch.arange(400.0) / 20).reshape(-1, 1, 1, 1), randn(400, 5, 1, 4, seed=1) > -0.5
    found = lasting(misfit + randn(400, 5, 1, 4), present.double())
    assert_close(found / (misfit**2 * present).sum((0, 2, 3)), torch.full_like(found, 0.95), 0.07)


def test_the_doubt_is_the_error_under_the_posterior_of_poorer_readings():
    """Against the Kalman formulas, for three unknowns of which the readings see two."""
    root, slopes, readings = randn(3, 3), 5 * randn(2, 3, seed=1), randn(2, seed=2)

    def posterior(variance):
        covariance = torch.linalg.inv(torch.linalg.inv(root @ root.T) + slopes.T @ slopes / variance)
        return covariance @ slopes.T @ readings / variance, covariance

    white = 19**0.5 * torch.linalg.qr((draws := randn(20, 3, seed=3)) - draws.mean(0)).Q
    (mean, narrow), (centre, wide) = posterior(1), posterior(50)
    members, expected = mean + white @ torch.linalg.cholesky(narrow).T, wide + torch.outer(mean - centre, mean - centre)
    doubt = Misfit().doubt(standardised(members, white @ root.T), 0.0, scatter=49.0)
    widened = members + doubt.stretch() @ (members - mean)
    assert_close(widened.mean(0), mean)
    assert_close(widened.T.cov(), expected, 1e-8)
    assert_close(doubt.variance(members)[0], (expected - narrow).diagonal(), 1e-8)


def test_a_std_stated_too_small_widens_as_in_least_squares():
    x = np.linspace(0, 1, 2000)
    result = line_fit(x, 1 + 0.03 * randn(2000).numpy())
    assert result.summary["parameters"]["b"]["std"] == pytest.approx(0.03 / (x.std() * 2000**0.5), rel=0.07)
    assert result.summary["misfit"]["lasting"] == 0 and "they scatter about it" in result.summary["warning"]


def test_more_readings_of_the_same_misfit_do_not_narrow_the_error_bars():
    stds = []
    for x in (np.linspace(0, 1, count) for count in (6, 100, 5000)):
        slope = line_fit(x, 1 + 0.5 * x + 0.3 * x**2 + 0.01 * randn(len(x)).numpy()).summary["parameters"]["b"]
        assert 10 * slope["members_std"] < abs(slope["mean"] - 0.5) < 1.645 * slope["std"]
        stds.append(slope["std"])
    assert stds[2] == pytest.approx(stds[1], rel=0.25)


def test_readings_without_places_are_named_by_their_order():
    x = np.linspace(0, 1, 5000)
    result = line_fit(x, 1 + 0.02 * (abs(x - 0.7) < 0.02) + 0.01 * randn(5000).numpy())
    first, last = map(int, result.summary["misfit"]["region"]["sensor"])
    assert 3350 < first < last < 3650


@pytest.mark.parametrize("kind", ["filter", "calibration"])
def test_a_missing_term_is_covered_and_found(kind, tmp_path):
    right, wrong = (estimate(kind, heated_readings(leak)) for leak in (0.0, 0.1))
    assert "misfit" not in right.summary and "misfit" not in right.dataset and "warning" not in right.summary
    found, region = wrong.summary["parameters"]["q"], wrong.summary["misfit"]["region"]
    assert 1.645 * right.summary["parameters"]["q"]["std"] < found["error"] < 1.645 * found["std"] < 1.645 * 0.3
    # A filter's updates carry some of it to the next sensors.
    assert region["x"] == pytest.approx([0.5, 0.625], abs=0.13 * (kind == "filter"))
    assert 2 < region["t"][0] < region["t"][1]
    assert set(wrong.summary["misfit"]["sensors"][:2]) == {"4", "5"} and wrong.dataset["misfit"][-20:, 4:6].mean() < 0
    if kind == "calibration":
        assert wrong.dataset["parameter_samples"].std(ddof=1) == pytest.approx(found["std"])
        assert wrong.summary["spread"] > wrong.summary["added_spread"] > 3 * right.summary["spread"]
        assert (wrong.dataset["fit_std"] > 10 * right.dataset["fit_std"]).all()
    else:
        wrong.save(tmp_path)
        page = (tmp_path / "report.html").read_text("utf-8")
        assert f"Most of it lies at x = {region['x'][0]} to " in page and "Where and when the model misses" in page


@pytest.mark.parametrize("kind", ["filter", "calibration"])
def test_laws_and_fields_are_widened_within_their_priors(kind):
    lawful = heating(lambda given, state: given["q"](state))
    bands = [
        estimate(kind, heated_readings(leak, 0.1), lawful, mg.Law((0, 1), 0.8, 0.3)).summary["laws"]["q"]["half_band"]
        for leak in (0.0, 0.1)
    ]
    field = mg.RandomField(mg.LogNormal(0.8, 0.3), 0.2)
    stds = [estimate(kind, heated_readings(leak, 0.1), None, field).summary["fields"]["q"]["std"] for leak in (0, 0.2)]
    assert 2 * bands[0] < bands[1] < 0.6 and 2 * stds[0] < stds[1] < 0.4


def test_a_filters_state_is_widened_where_it_follows_the_parameters():
    twin = mg.Twin(heating(leak=0.1), 0.0, truth={"q": 1.0}, sensors=[0.25, 0.5], interval=0.05, end_time=4, std=0.01)
    summary = estimate("filter", twin, adaptation=mg.Adaptation(noise=False)).summary
    assert 3 * summary["members_spread"] < summary["rmse"]["coarse"] < 1.645 * summary["spread"]


@pytest.mark.parametrize("kind", ["filter", "calibration"])
def test_a_misfit_is_found_across_gaps_and_in_any_order(kind):
    readings = [each for each, _ in heated_readings(0.1).readings(0.0, torch.zeros(1).double())]
    values = torch.cat([each.values for each in readings]).masked_fill(randn(80, 8) > 0.3, torch.nan)
    values[:, 0] = values[50] = torch.nan
    times = [each.time for each in readings]
    result = estimate(kind, mg.Observations(times, values.flip(1), PLACES[::-1].copy(), std=0.01))
    assert result.summary["misfit"]["sensors"][0] in "23" and result.dataset["misfit"][:, 7].isnull().all()
    assert result.dataset["misfit_share"].sum() == pytest.approx(1)


def test_the_experiment_with_the_misfit_is_named():
    sources = {"sound": heated_readings(0.0, 0.125), "leaking": heated_readings(0.1, 0.1, seed=1)}
    assert set(estimate("calibration", sources).summary["misfit"]["sensors"]) == {"leaking: 4", "leaking: 5"}


def filter_of(seed=0, **options):
    return mg.EnKF(
        heating(), 0.0, parameters={"q": mg.Parameter(0.8, 0.3)}, auto=True, members=12, seed=seed, **options
    )


@pytest.mark.slow
def test_a_long_run_resumes_exactly_with_a_map_of_bounded_size(tmp_path):
    whole = mg.assimilate(filter_of(), heated_readings(0.1, 1 / 75))
    mg.assimilate(filter_of(), heated_readings(0.1, 1 / 75), end_time=3, out=tmp_path)
    resumed = mg.assimilate(filter_of(), heated_readings(0.1, 1 / 75), out=tmp_path, resume=True)
    assert whole.dataset.sizes["misfit_time"] == 75 and whole.dataset["misfit_from"][1] == pytest.approx(5 / 75)
    assert all(resumed.dataset[name].identical(whole.dataset[name]) for name in ("misfit", "parameter_std"))


@pytest.mark.slow
def test_a_batch_and_a_device_give_what_single_runs_do_with_no_more_reads():
    def added(seed, **options):
        with torch.no_grad():
            return list(filter_of(seed, **options).assimilating(heated_readings(0.2, 0.1, seed)))[-1].parameter_bias

    singles = torch.stack([added(seed) for seed in (0, 1)])
    assert singles.min() > 0.02
    assert_close(added([0, 1]), singles, 1e-8)
    with pretend_device() as counts:
        assert_close(added([0, 1], device=DEVICE).cpu(), singles, 1e-8)
        reads = counts["reads"] - 1
        assert added([0, 1], device=DEVICE, adaptation=mg.Adaptation(error_bars=False)) is None
        assert counts["reads"] - 1 - reads == reads


def test_a_misfit_leaves_the_mean_of_a_skewed_number_at_its_fit():
    times, prior = np.linspace(0, 1, 200), {"a": mg.LogUniform(0.01, 100)}
    readings = 2 * times + 0.1 * np.sin(40 * times)
    with pytest.warns(UserWarning, match="cannot fit"):
        found = mg.calibrate(lambda given: given["a"] * times, readings, std=0.01, parameters=prior).summary
    own = found["parameters"]["a"]
    assert own["mean"] == pytest.approx(readings @ times / (times @ times), abs=1e-3) and own["std"] > 0.3
