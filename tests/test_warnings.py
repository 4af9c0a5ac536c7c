"""What a run says when its result cannot be trusted, and that the advice works."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import mgenkf_torch as mg
from mgenkf_torch.report.panels import dated
from mgenkf_torch.report.state_figures import state_figures
from mgenkf_torch.report.warnings import divergence_warning

GRID = mg.Grid((0, 1), 10)
STILL = mg.TorchModel(lambda s, p, a, b: s, GRID)
DECAY = mg.TorchModel(lambda s, p, a, b: s * torch.exp(-p["rate"] * (b - a)) + 0 * p.get("idle", 0), GRID)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def decay_readings(count=40, rate=0.3):
    times = 0.1 * np.arange(1, count + 1)
    return mg.Observations(times, np.exp(-rate * times)[:, None] + 0.01 * noise(count, 2), [0.2, 0.7], std=0.01)


def warning_of(estimator, readings):
    return mg.assimilate(estimator, readings).summary.get("warning", "")


@pytest.mark.parametrize(
    ("lost", "said"),
    [
        (slice(0, 0), None),
        (slice(0, 30), None),
        (slice(0, 200), "from t = 0 its"),
        (slice(170, 200), "from t = 170 its"),
        (slice(90, 120), "from t = 90 to 119 its"),
    ],
)
def test_divergence_keeps_its_time_and_a_spin_up_is_none(lost, said):
    ratios = np.square(noise(200, 4)).mean(1)
    ratios[lost] = 50
    message = divergence_warning(np.arange(200.0), ratios)
    assert message is None if said is None else said in message


def test_one_sound_sensor_does_not_warn_by_chance():
    assert divergence_warning(np.arange(20000.0), np.square(noise(20000))) is None


def test_a_short_loss_between_the_sampled_diagnostics_is_seen():
    times = np.arange(1, 301)
    values = np.where((times > 140) & (times < 156), 2.0, 0)[:, None] + 0.1 * noise(300, 3)
    with pytest.warns(UserWarning, match="from t = 141"):
        message = warning_of(
            mg.EnKF(STILL, 0.0, initial_std=0.1), mg.Observations(times, values, [0.2, 0.5, 0.8], std=0.1)
        )
    assert "from t = 141" in message


@pytest.mark.parametrize(
    ("priors", "said"),
    [
        ({"rate": mg.Parameter(0.5, 0.2)}, ""),
        ({"rate": mg.Parameter(0.5, 0.2, lower=0.302)}, "rate is stuck at a bound"),
        ({"rate": mg.Parameter(0.5, 0.05)}, "rate has left its prior"),
        ({"rate": mg.Parameter(0.5, 0.2), "idle": mg.Parameter(1, 1)}, "next to nothing about idle"),
    ],
)
def test_a_parameter_at_a_bound_or_unseen_is_named(priors, said):
    message = warning_of(mg.EnKF(DECAY, 1.0, parameters=priors, members=200), decay_readings())
    assert said in message and bool(said) == bool(message)


def test_a_collapsed_spread_is_named_and_a_walk_mends_it():
    def message(walk):
        prior, inflation = {"rate": mg.Parameter(0.1, 0.05, walk=walk)}, mg.Inflation(additive=0.02)
        return warning_of(
            mg.EnKF(DECAY, 1.0, parameters=prior, members=12, inflation=inflation), decay_readings(400, 0.05)
        )

    assert "the spread of rate has collapsed" in message(0) and message(2e-3) == ""


def test_a_spread_that_grows_out_of_reach_is_named_and_relaxation_mends_it():
    def message(inflation):
        options = {"analysis": mg.LETKF(), "localisation": mg.Localisation(0.1), "inflation": inflation}
        readings = mg.Observations(np.arange(1, 101), noise(100, 2), [0.0, 0.1], std=1)
        return warning_of(mg.EnKF(STILL, 0.0, initial_std=1, members=20, **options), readings)

    assert "out of the sensors' reach" in message(mg.Inflation(factor=1.05))
    assert message(mg.Inflation(relaxation=0.5)) == ""


def test_a_finished_filter_is_refused_and_its_results_stay(tmp_path):
    estimator = mg.EnKF(DECAY, 1.0, parameters={"rate": mg.Parameter(0.5, 0.2)})
    first = mg.assimilate(estimator, decay_readings(), end_time=2, out=tmp_path).summary
    with pytest.raises(mg.InputError, match="already run to t = 2"):
        mg.assimilate(estimator, decay_readings(), end_time=2, out=tmp_path, overwrite=True)
    assert mg.Result.load(tmp_path).summary == first
    assert mg.assimilate(estimator, decay_readings()).summary["cycles"] == 20


def test_an_exception_in_a_torch_model_loses_nothing(tmp_path):
    def advance(state, parameters, start, stop):
        return state if stop < 2.05 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        mg.assimilate(mg.EnKF(mg.TorchModel(advance, GRID), 1.0, initial_std=1), decay_readings(), out=tmp_path)
    summary = mg.Result.load(tmp_path).summary
    assert summary["cycles"] == 20 and "ZeroDivisionError" in summary["failure"]
    assert mg.assimilate(mg.EnKF(STILL, 1.0), decay_readings(), out=tmp_path, resume=True).summary["cycles"] == 40


def test_a_sensor_function_may_spoil_its_argument_and_reuse_its_buffer():
    buffers = {}

    def careless(field, grid):
        values = buffers.setdefault(field.shape, field[..., [2, 7]]).copy_(field[..., [2, 7]])
        field.zero_()
        return values

    def last(sensors):
        readings = decay_readings(5)
        estimator = mg.EnKF(STILL, 1.0, initial_std=0.1, analysis=mg.ETKF())
        mg.assimilate(estimator, mg.Observations(readings.times, readings.values, sensors, std=0.01))
        return estimator.ensemble

    torch.testing.assert_close(last(mg.Sensors([0.2, 0.7], operator=careless)), last([0.2, 0.7]))


def test_exchange_takes_the_solvers_state_at_the_start():
    members = noise(30, 11)
    estimator = mg.EnKF(mg.ExternalModel(GRID), 0.0, members=30, analysis=mg.ETKF())
    analysed, variance = mg.exchange(estimator, 0.0, members, [1.0], [0.1], std=0.5), members[:, 1].var(ddof=1)
    assert analysed[:, 1].mean() == pytest.approx((members[:, 1].mean() / 4 + variance) / (variance + 1 / 4))
    with pytest.raises(mg.InputError, match="not after"):
        mg.exchange(estimator, 0.0, members, [1.0], [0.1], std=0.5)


@pytest.mark.parametrize("count", [9, 200])
def test_figures_stay_legible_with_many_parameters_and_sensors(count, tmp_path):
    grid, names = mg.Grid((0, 1), count, periodic=True), [f"k{number}" for number in range(count)]
    model = mg.TorchModel(lambda s, p, a, b: s - torch.cat([p[name] for name in names], -1), grid)
    readings = mg.Observations(range(1, 6), noise(5, count), grid.axes[0][::-1], std=1)
    result = mg.assimilate(
        mg.EnKF(model, 0.0, parameters=dict.fromkeys(names, mg.Parameter(0, 1))), readings, out=tmp_path
    )
    sizes = {path.stem: Image.open(path).size for path in (tmp_path / "figures").iterdir()}
    assert {"parameters", "readings"} <= set(sizes) and max(map(max, sizes.values())) < 1600
    assert np.array_equal(result.dataset.shown_reading.sel(shown_sensor="at 0"), readings.values[:, -1])


def test_figures_show_dates_when_the_readings_have_them(tmp_path):
    times = pd.date_range("2024-03-01", periods=12, freq="6h")
    pd.DataFrame({"time": times, "0.5": np.zeros(12)}).to_csv(tmp_path / "rod.csv", index=False)
    readings = mg.read_observations(tmp_path / "rod.csv", std=1, time_origin="2024-03-01")
    still = mg.TorchModel(lambda state, *_: state, mg.Grid((0, 1), 4))
    mg.assimilate(mg.EnKF(still, 0.0, initial_std=1), readings, out=tmp_path / "run")
    dataset = dated(mg.Result.load(tmp_path / "run").dataset)
    assert (dataset["cycle_time"].values == times.values).all()
    assert state_figures(dataset)["state"].get_suptitle() == "State at 2024-03-03 18:00:00"
