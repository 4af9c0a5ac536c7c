"""Calibrations of functions, against exact posteriors."""

import math
from concurrent.futures import ThreadPoolExecutor

import calibration_cases as cases
import numpy as np
import pytest
from scipy.stats import norm

import mgenkf_torch as mg
from mgenkf_torch.calibration import calibration, grid_bias

RANDOM = np.random.default_rng(3)
MATRIX, TILT, OFFSET = RANDOM.normal(size=(12, 3)), RANDOM.normal(size=(12, 3)), RANDOM.normal(size=12)
MEANS, STDS, NOISE = np.array([1.0, -2.0, 0.5]), np.array([1.0, 0.5, 2.0]), 0.1
READINGS = MATRIX @ [1.5, -2.2, -1] + NOISE * RANDOM.normal(size=12)
PRIORS = {name: mg.Normal(mean, std) for name, mean, std in zip("abc", MEANS, STDS, strict=True)}


def vector(parameters):
    return np.array([parameters[name] for name in "abc"])


def linear(parameters):
    return MATRIX @ vector(parameters)


def biased(parameters):
    return (MATRIX + 0.2 * TILT) @ vector(parameters) + OFFSET


def exact_posterior(errors=NOISE**2 * np.eye(12), rows=slice(None)):  # noqa: B008
    matrix, weights = MATRIX[rows], np.linalg.inv(errors[rows][:, rows])
    covariance = np.linalg.inv(np.diag(STDS**-2) + matrix.T @ weights @ matrix)
    return covariance @ (MEANS / STDS**2 + matrix.T @ weights @ READINGS[rows]), covariance


def distance(result, mean, covariance):
    """The worst error of the samples' mean and covariance, in units of the posterior."""
    white = (result.dataset["parameter_samples"].values - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    return max(abs(white.mean(0)).max(), abs(np.cov(white.T) - np.eye(len(mean))).max())


def calibrated(function=linear, readings=READINGS, **options):
    return mg.calibrate(function, readings, **{"std": NOISE, "parameters": PRIORS} | options)


@pytest.mark.parametrize("method", ["ies", "esmda"])
@pytest.mark.parametrize("coarse, tolerance", [(None, 1e-8), (biased, 0.02)])
def test_a_linear_problem_gives_the_exact_posterior(method, coarse, tolerance):
    result = calibrated(method=method, coarse=coarse, members=12)
    assert distance(result, *exact_posterior()) < tolerance
    assert coarse is None or result.summary["fine_runs"] <= 10


def test_numbers_get_a_thousand_samples():
    result = calibrated()
    assert result.dataset.sizes["member"] == 1000
    assert distance(result, *exact_posterior()) < 1e-8


def test_correlated_errors_and_missing_readings_are_weighed_exactly():
    errors = NOISE**2 * 0.6 ** abs(np.subtract.outer(range(12), range(12)))
    present = np.arange(12) % 5 > 0
    result = calibrated(readings=np.where(present, READINGS, np.nan), std=None, covariance=errors, members=12)
    assert distance(result, *exact_posterior(errors, present)) < 1e-8


def test_the_coarse_function_alone_is_far_off():
    with pytest.warns(UserWarning, match="cannot fit"):
        assert distance(calibrated(biased), *exact_posterior()) > 5


def test_the_slopes_of_the_bias_and_the_probes_for_them_are_both_needed(monkeypatch):
    def error():
        return distance(calibrated(coarse=biased, members=12), *exact_posterior())

    monkeypatch.setattr(calibration.Calibration, "_explore", lambda *_: ())
    assert error() > 0.05
    monkeypatch.setattr(
        grid_bias.GridBias, "__call__", lambda self, theta: self.differences[-1].expand(len(theta), -1, -1)
    )
    assert error() > 0.1


def test_fine_runs_are_counted_and_capped():
    calls = []
    result = calibrated(lambda parameters: calls.append(1) or linear(parameters), coarse=biased, fine_runs=5)
    assert result.summary["fine_runs"] == len(calls) <= 5


@pytest.mark.parametrize("method", ["ies", "esmda"])
@pytest.mark.parametrize("coarse", [False, True])
def test_a_skewed_posterior_equals_quadrature(method, coarse):
    times, noise = np.linspace(0.2, 2, 6), 0.06
    readings = np.exp(-1.5 * times) + noise * np.random.default_rng(1).normal(size=6)
    rates = np.geomspace(0.1, 10, 4000)
    weights = norm.pdf(np.exp(-np.outer(rates, times)), readings, noise).prod(1)
    mean = np.average(rates, weights=weights)
    std = np.average((rates - mean) ** 2, weights=weights) ** 0.5
    found = mg.calibrate(
        lambda parameters: np.exp(-parameters["rate"] * times),
        readings,
        std=noise,
        coarse=(lambda parameters: (1 + parameters["rate"] * times / 2) ** -2) if coarse else None,
        parameters={"rate": mg.LogUniform(0.1, 10)},
        method=method,
    ).summary["parameters"]["rate"]
    assert abs(found["mean"] - mean) < 0.15 * std
    assert found["std"] == pytest.approx(std, rel=0.15)


def test_esmda_goes_on_when_a_fine_run_shows_that_it_ended_far_off():
    """Its own steps end five stds off on this seed."""
    mean, std, summary = cases.errors(cases.wave, 703, method="esmda")
    assert mean < 0.3 and std < 0.15 and summary["fine_runs"] <= 10 and "warning" not in summary


def test_esmda_warns_when_it_may_not_go_on():
    with pytest.warns(UserWarning, match="did not settle"):
        assert cases.errors(cases.wave, 703, method="esmda", iterations=1)[0] > 1


@pytest.mark.parametrize("fine_runs, message", [(1, "no fine run was made near"), (2, "would move it by more")])
def test_a_localised_field_that_keeps_the_coarse_bias_is_warned_of(fine_runs, message):
    halved = {"coarse": lambda given: 0.5 * given["level"][::5], "members": 30}
    with pytest.warns(UserWarning, match=message):
        assert cases.errors(cases.kriging, 0, fine_runs=fine_runs, **halved)[0] > 0.5


@pytest.mark.filterwarnings("ignore:a lies at the edge")
def test_a_step_that_overshoots_is_taken_back():
    result = mg.calibrate(
        lambda parameters: np.arctan([parameters["a"] - 2]), [0.0], std=0.01, parameters={"a": mg.Normal(0, 0.2)}
    )
    assert result.dataset["step"][1:].min() < 1
    assert result.summary["parameters"]["a"]["mean"] == pytest.approx(2 / (1 + 0.01**2 / 0.2**2), abs=0.002)


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.full(12, np.nan), lambda: np.full(12, 1e30)])
@pytest.mark.filterwarnings("ignore:member")
def test_failed_members_are_survived(failure):
    result = calibrated(lambda parameters: failure() if parameters["c"] > 2.5 else linear(parameters))
    assert result.summary["replaced_members"] > 0
    assert distance(result, *exact_posterior()) < 0.2


def test_a_model_that_always_fails_is_quoted():
    with pytest.raises(mg.DivergenceError, match="division by zero"):
        calibrated(lambda parameters: 1 / 0)


def test_it_says_when_the_model_cannot_fit():
    with pytest.warns(UserWarning, match="cannot fit the readings.*sensor 4"):
        calibrated(readings=READINGS + 3 * (np.arange(12) == 4))


def test_it_says_when_a_parameter_is_unseen_or_beyond_its_prior():
    with pytest.warns(UserWarning, match="nothing about d"):
        calibrated(lambda parameters: linear(parameters) + 0 * parameters["d"], parameters=PRIORS | {"d": PRIORS["a"]})
    with pytest.warns(UserWarning, match="edge of its prior"):
        calibrated(parameters=PRIORS | {"a": mg.Normal(0.5, 0.2)})


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as executor:
        assert calibrated(executor=executor).summary["parameters"] == calibrated().summary["parameters"]


@pytest.mark.parametrize("method, stop_at", [("ies", 3), ("esmda", 2), ("esmda", 4)])
def test_a_resumed_calibration_equals_an_unbroken_one(method, stop_at, tmp_path):
    calls = []

    def fine(parameters):
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return linear(parameters)

    options = {"coarse": biased, "method": method, "out": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        calibrated(fine, **options)
    with pytest.raises(mg.InputError, match="readings"):
        calibrated(fine, READINGS[::-1], resume=True, **options)
    with pytest.raises(mg.InputError, match="priors"):
        calibrated(fine, resume=True, parameters=PRIORS | {"c": mg.Uniform(-2, 2)}, **options)
    resumed, unbroken = calibrated(fine, resume=True, **options), calibrated(coarse=biased, method=method)
    assert resumed.summary["parameters"] == unbroken.summary["parameters"]
    assert len(calls) < stop_at + unbroken.summary["fine_runs"]
    assert mg.Result.load(tmp_path / "run").dataset["parameter_samples"].equals(unbroken.dataset["parameter_samples"])


def test_a_stopped_batch_resumes_and_a_failed_seed_stops_no_other(tmp_path):
    calls = []

    def fine(parameters):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return linear(parameters)

    options = {"coarse": biased, "seed": [4, 7], "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        calibrated(fine, **options)
    alone = [calibrated(coarse=biased, seed=seed).summary for seed in (4, 7)]
    assert [each.summary["parameters"] for each in calibrated(fine, resume=True, **options)] == [
        each["parameters"] for each in alone
    ]
    assert len(calls) == sum(each["fine_runs"] for each in alone) + 2
    assert mg.Result.load(tmp_path / "seed-7").summary["parameters"] == alone[1]["parameters"]

    calls.clear()
    with pytest.warns(UserWarning, match="the first fine run failed"):
        lost, kept = calibrated(
            lambda given: calls.append(1) or linear(given) * (np.nan if len(calls) == 1 else 1),
            coarse=biased,
            seed=[4, 7],
        )
    assert "fine run failed" in lost.summary["failure"] and kept.summary["parameters"] == alone[1]["parameters"]


def test_a_checkpoint_that_cannot_be_written_is_named(tmp_path):
    def blocking(parameters):
        (tmp_path / "checkpoint.safetensors").mkdir(exist_ok=True)
        return linear(parameters)

    with pytest.raises(OSError, match=r"cannot write .*checkpoint.*resume"):
        calibrated(blocking, out=tmp_path)


def test_results_without_a_checkpoint_are_not_resumed_over(tmp_path):
    calibrated().save(tmp_path, figures=False)
    with pytest.raises(mg.InputError, match="no checkpoint"):
        calibrated(out=tmp_path, resume=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_prior_of_four_decades_does_not_stall(seed):
    times, prior = np.linspace(0.1, 1, 10), {"a": mg.LogUniform(0.01, 100)}
    found = mg.calibrate(lambda given: given["a"] ** 1.1 * times, 2**1.1 * times, std=0.01, parameters=prior, seed=seed)
    assert found.summary["parameters"]["a"]["mean"] == pytest.approx(2, abs=0.002)


def test_a_fixed_parameter_and_nan_at_a_missing_reading_change_nothing():
    present = np.arange(12) > 0
    result = calibrated(
        lambda parameters: np.where(present, linear(parameters) * parameters["d"] / 0.1, np.nan),
        np.where(present, READINGS, np.nan),
        parameters=PRIORS | {"d": mg.Parameter(0.1, 0)},
    )
    result = mg.Result(result.summary, result.dataset.isel(parameter=slice(3)))
    assert result.summary["iterations"] <= 2 and distance(result, *exact_posterior(rows=present)) < 1e-6


def many_numbers(count, scale, **options):
    """The worst error of a mean, in exact stds, with a coarse model whose slopes are `scale` times the fine ones."""
    random = np.random.default_rng(count)
    matrix = random.normal(size=(60, count))
    readings, wrong = matrix @ random.normal(size=count), matrix * (scale + 0.2 * random.normal(size=matrix.shape))
    covariance = np.linalg.inv(np.eye(count) + matrix.T @ matrix / NOISE**2)

    def model(slopes):
        return lambda parameters: slopes @ [parameters[str(number)] for number in range(count)]

    priors = {str(number): mg.Normal(0, 1) for number in range(count)}
    found = calibrated(model(matrix), readings, coarse=model(wrong), parameters=priors, **options).dataset
    error = found["parameter_samples"].values.mean(0) - covariance @ matrix.T @ readings / NOISE**2
    return abs(error / np.diag(covariance) ** 0.5).max()


@pytest.mark.parametrize("count", [5, 7, 9, 14])
@pytest.mark.parametrize("method", ["ies", "esmda"])
def test_two_grids_serve_any_number_of_unknowns(count, method):
    assert many_numbers(count, 1.0, method=method) < 0.6


def test_it_says_when_the_error_bars_are_the_coarse_model_s():
    with pytest.warns(UserWarning, match="Raise fine_runs to 18"):
        many_numbers(12, 2.0)
    assert many_numbers(12, 2.0, fine_runs=18) < 0.3


def field_problem(cells, length, every):
    """Readings of a field itself, and the exact posterior mean and std."""
    grid = mg.Grid((0, 1), cells, periodic=True)
    gaps = abs((np.subtract.outer(np.arange(cells), np.arange(cells)) / cells + 0.5) % 1 - 0.5)
    covariance, seen = np.exp(-0.5 * (gaps / length) ** 2), np.arange(0, cells, every)
    random = np.random.default_rng(0)
    readings = random.multivariate_normal(np.zeros(cells), covariance, method="eigh", check_valid="ignore")[seen]
    readings += NOISE * random.normal(size=len(seen))
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + NOISE**2 * np.eye(len(seen)))

    def run(**options):
        return mg.calibrate(
            lambda parameters: parameters["level"][seen],
            mg.Observations([0], readings[None], seen / cells, std=NOISE),
            parameters={"level": mg.RandomField(mg.Normal(0, 1), length)},
            grid=grid,
            **options,
        )

    return run, gain @ readings, np.diag(covariance - gain @ covariance[seen]) ** 0.5


def test_a_field_s_posterior_equals_kriging():
    run, mean, std = field_problem(64, 0.08, 6)
    found = run().dataset
    assert abs(found["field_mean_level"] - mean).max() < 0.02 * std.mean()
    np.testing.assert_allclose(found["field_std_level"], std, rtol=0.01)


def test_too_few_members_for_a_field_are_localised_by_themselves():
    run, mean, std = field_problem(400, 0.008, 5)
    chosen = run(members=30)
    with pytest.warns(UserWarning, match="do not span the prior"):
        unlocalised = run(members=30, localisation=None)
    errors = [float((each.dataset["field_mean_level"] - mean).std()) for each in (chosen, unlocalised)]
    assert chosen.summary["method"] == "esmda" and errors[0] < 0.4 * errors[1]
    assert float(chosen.dataset["field_std_level"].mean()) == pytest.approx(std.mean(), rel=0.25)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"parameters": {}}, "nothing to calibrate"),
        ({"parameters": PRIORS | {"d": mg.Normal(0, 1)}}, "'d'"),
        ({"parameters": {"a": 1.0}}, "parameter 'a'"),
        ({"parameters": {"a": mg.RandomField(mg.Normal(0, 1), 1)}}, "needs a grid"),
        ({"readings": READINGS[:5]}, "return the readings"),
        ({"readings": np.full(12, math.nan)}, "no reading"),
        ({"std": None}, "std"),
        ({"method": "mcmc"}, "esmda"),
        ({"members": 2}, "members"),
        ({"seed": [1, 1]}, "each seed once"),
        ({"seed": []}, "seed is"),
        ({"localisation": 0.3}, "acts on fields"),
        ({"localisation": "wide"}, "localisation"),
        ({"fine_runs": 0}, "fine_runs"),
        ({"resume": True}, "to resume"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(mg.InputError, match=message):
        calibrated(**options)
