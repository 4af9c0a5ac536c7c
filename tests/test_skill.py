"""The verdict on a run, against errors worked out by hand."""

import json
import warnings

import numpy as np
import pytest
import torch
from helpers import QUICK

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.report.skill import FORECASTS, TRUTH, Score, judged, reading_sums, skill_table, truth_sums
from mgenkf_torch.report.skill_figure import skill_figure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLACES, TIMES = np.array([0.25, 0.5, 0.75, 0.125]), 0.1 * np.arange(1, 21)
RATES = torch.tensor([[1.0], [2.0]], dtype=torch.float64)


def decaying(cells=8, **options):
    grid = mg.Grid((0, 1), cells, variables=["p", "alpha"])
    return mg.TorchModel(
        lambda state, given, start, stop: state * (-RATES * given["rate"] * (stop - start)).exp(), grid, **options
    )


def first(x):
    return torch.stack([1e5 * (1 + x), 0.5 + 0 * x])


def exact(rate, times=TIMES, places=PLACES):
    """`(time, variable, place)`."""
    return first(torch.tensor(places)).numpy() * np.exp(-rate * np.multiply.outer(times, RATES.numpy()))


def readings(variables=(0, 1, 1, 0), rate=0.5):
    std = np.where(variables, 1e-3, 100)
    values = exact(rate)[:, variables, np.arange(4)] + std * np.random.default_rng(0).standard_normal((20, 4))
    return mg.Observations(TIMES, values, mg.Sensors(PLACES, variable=list(variables)), std=std, names=list("abcd"))


def filter_of(mean=0.7, std=0.2, fine=None, **options):
    given = {"parameters": {"rate": mg.Parameter(mean, std)}, "members": 20} | options
    return mg.MGEnKF(fine or decaying(16), decaying(), first, **given)


def rows_of(result):
    return {(row["on"], row["variable"]): row for row in result.summary["skill"]["rows"]}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def test_a_twin_is_scored_by_variable_in_its_units():
    twin = mg.Twin(decaying(32), first, sensors=PLACES, interval=0.1, end_time=2, std=100, truth={"rate": 0.5})
    result, nodes = mg.assimilate(filter_of(), twin), np.linspace(0, 1, 17)
    true, late = exact(0.5, places=nodes), slice(10, None)
    for number, name in enumerate(["p", "alpha"]):
        row = rows_of(result)["truth", name]
        assert row["estimate"] == pytest.approx(rms((result.dataset["fine_state"].values - true)[late, number]))
        assert row["left_alone"] == pytest.approx(rms((exact(0.7, places=nodes) - true)[late, number]))
        assert row["persistence"] == pytest.approx(rms((exact(0, places=nodes) - true)[late, number]))
    assert result.summary["skill"]["verdict"] == "better" and "worse" not in result.summary.get("warning", "")
    assert len(skill_figure(result.dataset).axes) == 3


def test_forecasts_are_scored_before_the_analysis_and_persistence_skips_gaps():
    source = readings()
    source.values[[4, 12, 13], 1] = np.nan
    cycles = list(filter_of().assimilating(source))
    order = [source.sensors.positions[:, 0].tolist().index(each) for each in cycles[0].reading.sensors.positions[:, 0]]
    forecasts = torch.cat([cycle.expected for cycle in cycles]).numpy()[:, np.argsort(order)]
    previous = np.array(
        [[column[:row][~np.isnan(column[:row])][-1] for column in source.values.T] for row in range(10, 20)]
    )
    row, values = rows_of(mg.assimilate(filter_of(), source))["forecasts", "alpha"], source.values[10:, 1:3]
    assert row["count"] == 18
    assert row["estimate"] == pytest.approx(rms(forecasts[10:, 1:3] - values))
    assert row["left_alone"] == pytest.approx(rms(exact(0.7)[10:, 1, 1:3] - values))
    assert row["persistence"] == pytest.approx(rms(previous[:, 1:3] - values))
    # The first forecast has seen no reading.
    assert forecasts[0, 1] == pytest.approx(exact(0.7)[0, 1, 1])


def test_held_out_readings_replace_the_forecasts_of_their_variable():
    source = readings().holding_out(["d"])
    rows, held = rows_of(mg.assimilate(filter_of(), source)), source.held_out.values[10:, 0]
    assert set(rows) == {("held-out readings", "p"), ("forecasts", "alpha")}
    assert rows["held-out readings", "p"]["left_alone"] == pytest.approx(rms(exact(0.7)[10:, 0, 3] - held))
    assert rows["held-out readings", "p"]["persistence"] == pytest.approx(rms(1.125e5 - held))


def test_a_run_misled_by_its_sensors_warns_and_says_what_to_try():
    source = readings()
    source.values[:, :3] = readings(rate=0.9).values[:, :3]
    with pytest.warns(
        UserWarning, match="worse than doing nothing.*held-out sensors.* of p .*model left alone.*Add sensors"
    ):
        result = mg.assimilate(filter_of(mean=0.55), source.holding_out(["d"]))
    assert result.summary["skill"]["verdict"] == "worse"


def test_a_filter_that_never_analyses_is_the_model_left_alone():
    result = mg.assimilate(filter_of(start=10.0), readings(rate=0.71))
    assert all(row["estimate"] == pytest.approx(row["left_alone"], rel=1e-12) for row in rows_of(result).values())
    assert result.summary["skill"]["verdict"] == "no different"


def test_the_readings_noise_alone_is_seldom_taken_for_harm():
    """Two forecasts that are equally far from the truth."""
    values = torch.randn(400, 1, 50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    ours, std = torch.full_like(values, 0.3), torch.ones_like(values)
    sums = reading_sums(values, std, ours, [-ours, ours * torch.nan], torch.ones(50, 1))[:, 0].numpy()
    verdicts = [judged([Score(FORECASTS, "u")], each, "fine")["verdict"] for each in sums]
    assert 2 <= verdicts.count("worse") <= 18 and 2 <= verdicts.count("better") <= 18


def test_harm_at_another_time_counts_and_rounding_does_not():
    def sums(ours, theirs):
        return truth_sums(torch.tensor([ours]).double() ** 2, [torch.tensor([theirs]).double() ** 2] * 2, 1.0).numpy()

    scores = [Score(TRUTH, "u")]
    assert (
        "worse than doing nothing at its end"
        in judged(scores, sums(1, 2), "fine", "", {" at its end": sums(3, 2)})["text"]
    )
    assert judged(scores, sums(1e-16, 1e-30), "fine")["verdict"] == "no different"
    assert judged(scores, sums(1e-10, 1e-30), "fine")["verdict"] == "worse"


@pytest.mark.parametrize(
    ("cells", "wanted", "level"), [(16, "auto", "fine"), (256, "auto", "coarse"), (256, "fine", "fine")]
)
def test_the_coarse_model_stands_in_for_a_dear_one_and_is_named(cells, wanted, level):
    skill = mg.assimilate(filter_of(fine=decaying(cells)), readings(), baseline=wanted).summary["skill"]
    assert skill["left_alone"] == level and ("coarse model left alone" in skill["text"]) == (level == "coarse")


def test_a_model_that_only_goes_forward_is_not_run_twice():
    def build():
        model = mg.NumpyModel(
            lambda state, given, start, stop: state * np.exp(-RATES.numpy() * given["rate"] * (stop - start)),
            decaying().grid,
            rewindable=False,
        )
        return mg.EnKF(model, first, parameters={"rate": mg.Parameter(0.7, 0.2)}, members=10)

    skill = mg.assimilate(build(), readings()).summary["skill"]
    assert skill["left_alone"] is None and "persistence" in skill["text"] and skill["verdict"] == "better"
    with pytest.raises(mg.InputError, match="no such model that can be run twice"):
        mg.assimilate(build(), readings(), baseline="fine")


@pytest.mark.parametrize("raises", [False, True])
def test_a_model_that_blows_up_when_left_alone_does_not_stop_the_run(raises, tmp_path):
    def advance(state, given, start, stop):
        if start > 0.5 and given["rate"] > 0.69:
            return 1 / 0 if raises else state * np.inf
        return state * np.exp(-RATES.numpy() * given["rate"] * (stop - start))

    result = mg.assimilate(filter_of(fine=mg.NumpyModel(advance, decaying(16).grid)), readings(), out=tmp_path)
    assert "Left alone, the model failed" in result.summary["skill"]["text"]
    assert "NaN" not in json.dumps(result.summary["skill"])


def test_windows_and_outputs_are_scored_on_the_runs_own_readings():
    def advance(state, given, start, stop):
        state = decaying().advance(state, given, start, stop)
        return state, {"load": state[..., 0, 0]}

    model, load = mg.TorchModel(advance, decaying().grid, outputs=["load"]), exact(0.5, places=np.zeros(1))[:, 0]
    source = mg.Observations(TIMES, load, mg.Sensors(output="load"), std=100)
    estimator = mg.EnKF(model, first, parameters={"rate": mg.Parameter(0.7, 0.2)}, members=20)
    row = rows_of(mg.assimilate(estimator, source))["forecasts", "load"]
    assert row["left_alone"] == pytest.approx(rms((exact(0.7, places=np.zeros(1))[:, 0] - load)[10:]))
    assert row["persistence"] == pytest.approx(rms(np.diff(load[9:, 0])))
    means = 0.5 * np.exp(-TIMES) * np.expm1(0.1) / 0.1
    source = mg.Observations(TIMES, means, mg.Sensors([0.5], variable="alpha", window=0.1), std=1e-3)
    row = rows_of(mg.assimilate(filter_of(), source))["forecasts", "alpha"]
    assert row["left_alone"] == pytest.approx(
        rms((0.5 * np.exp(-1.4 * TIMES) * np.expm1(0.14) / 0.14 - means)[10:]), 1e-4
    )


def test_a_resumed_run_has_the_same_verdict(tmp_path):
    whole = mg.run("burgers", QUICK).summary["skill"]
    mg.run("burgers", QUICK | {"end_time": 4.5}, out=tmp_path)
    with pytest.raises(mg.InputError, match="baseline cannot change"):
        mg.resume(tmp_path, {"end_time": 6, "output.baseline": "coarse"})
    for row, resumed in zip(whole["rows"], mg.resume(tmp_path, {"end_time": 6}).summary["skill"]["rows"], strict=True):
        assert resumed == pytest.approx(row)


def test_each_run_of_a_batch_is_scored_alone(tmp_path):
    mg.sweep("burgers", {}, seeds=[3, 4], overrides=QUICK, out=tmp_path, batch=2)
    alone = mg.run("burgers", QUICK | {"seed": 4}).summary["skill"]["rows"]
    stored = json.loads(sorted(tmp_path.rglob("summary.json"))[-1].read_text())["skill"]["rows"]
    for name in ("estimate", "left_alone", "persistence"):
        assert [row[name] for row in stored] == pytest.approx([row[name] for row in alone], rel=1e-5)


def test_the_command_shows_each_variable_and_pools_none(tmp_path, capsys):
    (tmp_path / "own.py").write_text(
        "import torch, mgenkf_torch as mg\n"
        "def first(x): return torch.stack([1e5 * (1 + x), 0.5 + 0 * x])\n"
        "def model(grid): return mg.TorchModel(lambda u, p, a, b: u * (-p['rate'] * (b - a)).exp(), grid)\n"
    )
    (tmp_path / "own.yaml").write_text(
        "equation: {name: 'own.py:model'}\ninitial: {function: 'own.py:first'}\nend_time: 1\ntruth: {rate: 0.5}\n"
        "grid: {domain: [0, 1], coarse_cells: 4, fine_cells: 8, dt: 0.1,\n"
        "  variables: [{name: p}, {name: alpha, upper: 1}]}\n"
        "parameters: {rate: {mean: 0.7, std: 0.2}}\nobservations: {std: 100}\n"
        "twin: {interval: 0.1, positions: [0.5], variables: [p]}\noutput: {figures: false, tensorboard: false}\n"
    )
    with warnings.catch_warnings():
        assert main(["run", str(tmp_path / "own.yaml"), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    assert "The run helped" in printed and "spread of alpha" in printed and "RMS error, fine" not in printed


def test_a_flume_that_is_no_plain_wave_is_worse_than_still_water(outside_data):
    experiment = {
        "data": str(outside_data / "wave-flume/Dingemans.csv"),
        "equation": {"name": "advection", "speed": "speed"},
        "grid": {"domain": [3.04, 43.04], "coarse_cells": 64, "fine_cells": 128},
        "boundaries": {"left": {"type": "series", "column": "x1"}, "right": {"type": "outlet"}},
        "initial": {"value": 0.8},
        "parameters": {"speed": {"mean": 2.3, "std": 0.3, "lower": 1.0, "upper": 4.0}},
        "observations": {
            "columns": {"x2": 9.44, "x3": 20.04, "x4": 26.04, "x5": 30.44},
            "std": 0.004,
            "held_out": ["x4"],
        },
        "start_time": 10,
    }
    with pytest.warns(UserWarning, match="worse than doing nothing.*held-out"):
        result = mg.run(experiment, {"members": 30})
    still = rms(result.dataset["held_reading"].values[600:] - 0.8)
    assert rows_of(result)["held-out readings", "u"]["persistence"] == pytest.approx(still)


def test_a_filter_that_goes_on_is_still_compared_with_no_assimilation_at_all():
    estimator = filter_of()
    mg.assimilate(estimator, readings(), end_time=1)
    row = rows_of(mg.assimilate(estimator, readings()))["forecasts", "alpha"]
    assert row["left_alone"] == pytest.approx(rms((exact(0.7)[:, 1] - readings().values)[15:, 1:3]))


def test_the_model_left_alone_changes_nothing_for_a_model_with_noise_or_a_plain_operator():
    def ensemble(baseline):
        torch.manual_seed(0)
        model = mg.TorchModel(lambda state, *_: state + torch.randn_like(state), mg.Grid((0, 1), 4))
        estimator, sensors = mg.EnKF(model, 0.0, members=5), mg.Sensors(operator=lambda state, _: state[:, :2], count=2)
        result = mg.assimilate(estimator, mg.Observations(TIMES, np.ones((20, 2)), sensors, std=1), baseline=baseline)
        assert ("left_alone" in result.summary["skill"]["rows"][0]) == (baseline == "fine")
        return estimator.ensemble

    assert torch.equal(ensemble("fine"), ensemble("none"))


def test_the_table_has_no_column_for_a_baseline_that_was_not_run():
    header, rows = skill_table(mg.assimilate(filter_of(), readings(), baseline="none").summary["skill"])
    assert header[1:] == ["on", "this run", "persistence", ""] and all(len(row) == 5 and all(row) for row in rows)
