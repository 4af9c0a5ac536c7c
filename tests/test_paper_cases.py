"""Shortened forms of the studies in experiments/."""

import pytest
from helpers import ROOT

import mgenkf_torch as mg


def amplitude(result):
    return result.summary["parameters"]["amplitude"]["mean"]


@pytest.mark.parametrize(("dx", "cfl", "bias"), [(0.125, 0.125, 1.09), (0.1, 0.5, 0.29), (0.0625, 0.75, 0.034)])
@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_advection_without_the_inner_loop_has_the_known_bias(dx, cfl, bias):
    result = mg.run("advection", {"grid.coarse_dx": dx, "grid.cfl": cfl, "inner.method": "none", "end_time": 100})
    assert amplitude(result) / 0.015 - 1 == pytest.approx(bias, rel=0.1, abs=0.015)


def test_burgers_without_the_inner_loop_gets_the_sign_wrong():
    assert -0.21 < amplitude(mg.run("burgers", {"inner.method": "none", "end_time": 120})) < -0.15


def test_the_papers_inner_loop_repairs_advection():
    result = mg.run("advection", {"inner.method": "enkf", "end_time": 120, "seed": 7})
    assert amplitude(result) == pytest.approx(0.015, rel=0.05)
    assert result.summary["correction"]["alpha"]["mean"] < 0


def test_the_papers_inner_loop_repairs_burgers():
    result = mg.run("burgers", {"inner.method": "enkf", "seed": 7})
    alpha, gamma = (result.summary["correction"][name] for name in ("alpha", "gamma"))
    assert amplitude(result) == pytest.approx(0.2, rel=0.1)
    assert 0.0035 < gamma["mean"] < 0.0055
    assert -1 <= alpha["min"] <= alpha["mean"] < 0


def test_the_wave_speed_in_a_flume(outside_data):
    data = outside_data / "wave-flume" / "Dingemans.csv"
    summary = mg.run(ROOT / "experiments" / "wave_flume.yaml", {"data": data, "backend": "fused"}).summary
    assert summary["parameters"]["speed"]["mean"] == pytest.approx(2.616, rel=0.03)
    assert "rmse" not in summary
