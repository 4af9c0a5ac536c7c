"""Unknown functions: their priors and constraints, their estimates, and what is kept of them."""

import json
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, assert_close, open_ends, randn, stepped
from hypothesis import given, strategies as st
from pretend_device import DEVICE, pretend_device

import mgenkf_torch as mg
from mgenkf_torch import compiled
from mgenkf_torch.cli import main
from mgenkf_torch.io.tensor_file import save_state
from mgenkf_torch.laws.formula import short_formula

FORMS = ["legendre", "neural"]
GRID = mg.Grid((0, 1), 16, periodic=True)


def line(low, high, count=41):
    return torch.linspace(low, high, count, dtype=torch.float64)


def drawn(law, count, seed=0):
    return law.members("f", randn(count, law.width, seed=seed))


def grown(state, parameters, start, stop):
    return state + (stop - start) * parameters["R"](state)


def logistic(u):
    return u * (1 - u)


def first(x):
    return 0.3 + 0.2 * torch.sin(2 * torch.pi * x)


def twin(model, seed=0, end_time=1.0, **truth):
    sensors = np.arange(8) / 8
    truth = truth or {"R": logistic}
    return mg.Twin(model, first, truth=truth, sensors=sensors, interval=0.1, end_time=end_time, std=0.002, seed=seed)


def growth(**options):
    return {"R": mg.Law((0, 1), 0.1, 0.2, **options)}


@pytest.fixture
def torch_path(monkeypatch):
    """Spares a test the compiling of kernels."""
    monkeypatch.setattr(compiled, "enabled", False)


@pytest.fixture(scope="module")
def result():
    model = mg.TorchModel(grown, GRID)
    return mg.calibrate(model, twin(model), parameters=growth(), initial=first)


def test_a_series_has_the_stated_mean_spread_and_correlation():
    law, at = mg.Law((2, 6), 3.0, 0.5, length=1.0), line(2, 6)
    modes = law.members("f", torch.eye(law.width, dtype=torch.float64))(at) - 3
    assert_close(law.members("f", torch.zeros(law.width, dtype=torch.float64))(at), torch.full_like(at, 3))
    assert_close(modes.T @ modes, 0.25 * torch.exp(-((at[:, None] - at) ** 2) / 2), 2e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("inputs", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"monotone": "increasing"}], ids=str)
def test_the_prior_is_in_the_units_of_the_function(form, inputs, options):
    values = drawn(mg.Law([(0, 50)] * inputs, 300, 100, form=form, **options), 400)(
        *50 * randn(inputs, 30).mul(9).frac().abs()
    )
    assert float(values.mean()) == pytest.approx(300, abs=25) and float(values.std()) == pytest.approx(100, rel=0.15)


def test_the_forms_are_a_legendre_series_and_a_tanh_net():
    x, y = line(-1, 1), line(-1, 1).flip(0) ** 3
    series = drawn(mg.Law([(-1, 1)] * 2, 0, 1, size=5), 1)
    leading = np.array([np.polynomial.legendre.leg2poly(row)[-1] for row in np.eye(5)])
    terms = series.weights.reshape(5, 5).numpy() / np.outer(leading, leading)
    assert_close(series(x, y)[0], np.polynomial.legendre.legval2d(x.numpy(), y.numpy(), terms))
    net = drawn(mg.Law([(-1, 1)] * 2, 0, 1, form="neural"), 1)
    units = net.weights[0, 1:].reshape(-1, 4)
    assert_close(
        net(x, y)[0], net.weights[0, 0] + units[:, 0] @ torch.tanh(units[:, 1:2] + units[:, 2:] @ torch.stack([x, y]))
    )


@pytest.mark.parametrize("form", FORMS)
@given(
    seed=st.integers(0, 1000),
    inputs=st.integers(1, 2),
    positive=st.booleans(),
    monotone=st.sampled_from([None, "increasing", "decreasing"]),
    pins=st.integers(0, 2),
)
def test_every_member_keeps_the_constraints_even_far_from_the_prior(form, seed, inputs, positive, monotone, pins):
    sign, others = -1 if monotone == "decreasing" else 1, [0.3] * (inputs - 1)
    pins = min(pins, 1) if monotone and others else pins
    fixed = dict([((-1.0, *others), 2.0), ((3.0, *others), 2.0 + sign)][:pins])
    law = mg.Law([(-1, 3)] * inputs, 2, 1, form=form, positive=positive, monotone=monotone, fixed=fixed)
    members = law.members("f", 3 * randn(20, law.width, seed=seed))
    values = members(line(-3, 5, 201), *[seed / 250 - 1] * (inputs - 1))
    assert values.isfinite().all() and (not positive or (values > 0).all())
    assert not monotone or (sign * values.diff() >= -1e-9 * values[:, 1:].abs()).all()
    assert_close(values[:, :50], values[:, 50:51].expand(-1, 50), 1e-9 * float(values.abs().max()))
    for point, value in fixed.items():
        assert_close(members(*point), torch.full((20, 1), value, dtype=torch.float64), 1e-7)


def read_at(places):
    return lambda parameters: parameters["f"](places)


def test_a_law_that_is_read_directly_has_the_posterior_of_a_gaussian_process():
    places, at, std = np.array([0.1, 0.25, 0.4, 0.5, 0.6]), np.linspace(0, 1, 21), 0.05
    readings, law = np.sin(4 * places), mg.Law((0, 1), 0.2, 0.7, length=0.3, fixed={1: 0.5})
    found = mg.calibrate(read_at(places), readings, std=std, parameters={"f": law}).law()

    def covariance(a, b):
        return 0.49 * np.exp(-((a[:, None] - b) ** 2) / 0.18)

    known = np.r_[places, 1]
    gain = covariance(at, known) @ np.linalg.inv(covariance(known, known) + np.diag([std**2] * 5 + [0]))
    spread = np.diag(covariance(at, at) - gain @ covariance(known, at)).clip(0) ** 0.5
    assert_close(found(at), 0.2 + gain @ (np.r_[readings, 0.5] - 0.2), 2e-3)
    lower, upper = found.band(at)
    np.testing.assert_allclose((upper - lower) / 2, 1.645 * spread, atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_two_runs_in_turn_give_the_law_of_one_run_on_all_readings(form, tmp_path):
    places = np.linspace(0.1, 0.9, 12)
    readings, law, at = np.cos(3 * places), mg.Law((0, 1), 0, 1, form=form), line(0, 1)
    whole = mg.calibrate(read_at(places), readings, std=0.02, parameters={"f": law}).law()
    for part in np.split(np.arange(12), 3):
        mg.calibrate(read_at(places[part]), readings[part], std=0.02, parameters={"f": law}).law().save(tmp_path / "f")
        law = (found := mg.load_law(tmp_path / "f")).as_prior()
    assert_close(found(at), whole(at), 1e-6)
    assert_close(torch.stack(found.band(at)), torch.stack(whole.band(at)), 1e-6)


@pytest.mark.parametrize("update", ["state", "parameters"])
@pytest.mark.parametrize("kind", [mg.TorchModel, mg.NumpyModel])
def test_a_filter_gives_the_exact_posterior_of_a_source_that_is_a_law_of_time(kind, update):
    def heated(state, parameters, start, stop):
        return state + parameters["q"](stop)

    law, times = mg.Law({"t": (0, 1)}, 0.5, 1, length=0.4), np.arange(1, 7) / 6
    readings = mg.Observations(times, np.cumsum(times**2)[:, None], [0.5], std=0.1)
    estimator = mg.EnKF(kind(heated, GRID), 0.0, parameters={"q": law}, members=12, analysis=mg.ETKF(), update=update)
    found = mg.assimilate(estimator, readings)
    covariance, sums = np.exp(-((times[:, None] - times) ** 2) / 0.32), np.tri(6)
    gain = covariance @ sums.T @ np.linalg.inv(sums @ covariance @ sums.T + 0.01 * np.eye(6))
    assert_close(found.law()(times), 0.5 + gain @ sums @ (times**2 - 0.5), 2e-3)
    assert_close(estimator.parameters["q"](times).var(0), np.diag(covariance - gain @ sums @ covariance).copy(), 2e-4)
    assert found.summary["parameters"] == {} and list(found.summary["laws"]) == ["q"]


def test_the_summary_scores_the_law_over_what_the_model_visited(result):
    entry, state, highest = result.summary["laws"]["R"], 0.5, None
    for _ in range(10):
        highest, state = state, state + 0.1 * logistic(state)
    assert entry["visited"]["u"] == pytest.approx([0.1, highest], abs=0.003)
    at = line(0.1, round(highest, 2), round(100 * highest) - 9)
    errors, (lower, upper) = result.law()(at) - logistic(at), result.law().band(at)
    assert entry["rmse"] == pytest.approx(float(errors.square().mean().sqrt())) and entry["relative_error"] < 0.02
    assert entry["coverage"] == pytest.approx(
        float(((lower <= logistic(at)) & (logistic(at) <= upper)).double().mean())
    )
    assert result.summary["parameters"] == {} and "warning" not in result.summary


def test_results_keep_the_law_and_show_it(result, tmp_path):
    result.save(tmp_path)
    at = line(-1, 2)
    for law in (mg.load_law(tmp_path), mg.load_law(tmp_path / "results.nc", "R"), mg.Result.load(tmp_path).law("R")):
        assert torch.equal(law(at), result.law()(at)) and torch.equal(law.band(at)[0], result.law().band(at)[0])
    assert (tmp_path / "figures" / "laws.png").is_file()
    assert result.summary["laws"]["R"]["formula"] in (tmp_path / "report.html").read_text()
    with pytest.raises(mg.InputError, match="hold the laws R; name one"):
        mg.load_law(tmp_path, "D")
    save_state(tmp_path / "other", "correction", {})
    with pytest.raises(mg.InputError, match="holds a correction; give a law"):
        mg.load_law(tmp_path / "other")


def test_a_learned_law_is_a_plain_module(result, tmp_path):
    law, at = result.law(), line(0.2, 0.6, 5)
    assert_close(torch.export.export(law, (at,)).module()(at), law(at))
    assert law.float()(at.float()).dtype == torch.float32
    law = result.law().requires_grad_()
    assert torch.autograd.gradcheck(law, at.clone().requires_grad_())
    law(at).sum().backward()
    torch.optim.SGD(law.parameters(), 0.1).step()
    law.save(tmp_path / "tuned")
    assert torch.equal(mg.load_law(tmp_path / "tuned")(at), law(at)) and (law(at) < result.law()(at)).all()


@pytest.mark.parametrize("kind", [mg.TorchModel, mg.NumpyModel])
def test_a_known_law_serves_on_another_grid_beside_an_unknown_number(result, kind):
    def faster(state, parameters, start, stop):
        return state + (stop - start) * parameters["rate"] * parameters["R"](state)

    model = kind(faster, mg.Grid((0, 1), 24, periodic=True))
    for known in (result.law(), logistic):
        priors = {"R": known, "rate": mg.Normal(1, 0.3)}
        found = mg.calibrate(model, twin(model, R=logistic, rate=0.8), parameters=priors, initial=first).summary
        assert found["parameters"]["rate"]["error"] < 0.01 and "laws" not in found


def test_members_in_an_executor_and_in_a_batch_get_their_own_laws(result):
    with ThreadPoolExecutor(2) as executor:
        model = mg.NumpyModel(grown, GRID, executor=executor)
        batch = mg.calibrate(model, twin(model, [3, 0]), parameters=growth(), initial=first, seed=[3, 0])
    assert_close(batch[1].law().weights, result.law().weights, 1e-8)
    assert batch[1].summary["laws"]["R"]["visited"]["u"] == pytest.approx(result.summary["laws"]["R"]["visited"]["u"])
    model = mg.TorchModel(grown, GRID)
    together, alone = (mg.EnKF(model, first, parameters=growth(), members=20, seed=seed) for seed in ([3, 0], 0))
    for estimator, readings in ((together, twin(model, [3, 0])), (alone, twin(model))):
        with pytest.raises(mg.InputError, match="check_source"):
            stepped(estimator, readings)
        estimator.check_source(readings)
        stepped(estimator, readings)
    assert_close(together.parameters["R"](line(0, 1))[1], alone.parameters["R"](line(0, 1)), 1e-8)


@pytest.mark.parametrize("inner", [mg.Iterated, mg.Gradient, mg.InnerEnKF])
def test_a_multigrid_filter_with_an_inner_loop_goes_on_exactly(inner, torch_path):
    fine, coarse = (mg.TorchModel(grown, mg.Grid((0, 1), cells, periodic=True)) for cells in (32, 16))

    def built():
        correction = mg.Neural(coarse, interval=0.1, width=2, depth=1)
        return mg.MGEnKF(fine, coarse, first, parameters=growth(), members=20, correction=correction, inner=inner())

    whole, stopped, resumed = mg.assimilate(built(), twin(fine)), built(), built()
    mg.assimilate(stopped, twin(fine), end_time=0.5)
    resumed.load_state_dict(stopped.state_dict())
    assert_close(mg.assimilate(resumed, twin(fine)).law().weights, whole.law().weights)
    assert whole.summary["laws"]["R"]["relative_error"] < 0.05


def test_a_law_of_two_inputs_is_estimated_and_mapped(tmp_path):
    def seasonal(state, parameters, start, stop):
        return state + (stop - start) * parameters["R"](state, start)

    model, law = mg.TorchModel(seasonal, GRID), mg.Law({"u": (0, 1), "t": (0, 1)}, 0.2, 1, length=1)
    found = mg.calibrate(model, twin(model, R=lambda u, t: u * t), parameters={"R": law}, initial=first, out=tmp_path)
    entry = found.summary["laws"]["R"]
    assert entry["relative_error"] < 0.05 and entry["visited"]["t"] == pytest.approx([0, 0.9])
    assert entry["formula"].endswith("*u*t") and float(entry["formula"][:-4]) == pytest.approx(1, abs=0.02)
    assert (tmp_path / "figures" / "laws.png").is_file()


@pytest.mark.parametrize(
    ("law", "members", "expected"),
    [
        (mg.Law((0, 0.4), 0.1, 0.2), 20, r"constant beyond its range.*u from 0.1\d* to 0.7"),
        (mg.Law((0, 1), -0.2, 0.03), 20, "R is far from its prior"),
        (mg.Law((0, 1), 0.1, 0.2), 6, "6 members do not span the laws' priors. Use more than 8"),
    ],
)
def test_a_doubtful_law_gets_a_warning(law, members, expected):
    model = mg.TorchModel(grown, GRID)
    with warnings.catch_warnings(action="ignore"):
        found = mg.assimilate(mg.EnKF(model, first, parameters={"R": law}, members=members), twin(model))
    assert re.search(expected, found.summary["warning"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.002 + 0.012*u**2", None),
        ("1.5*u*(1 - u)*(u - 0.3)", "-0.45*u + 1.95*u**2 - 1.5*u**3"),
        ("3*u**1.5", None),
        ("sin(20*u)", ""),
    ],
)
def test_the_shortest_formula_in_the_band_is_found(text, expected):
    u = np.linspace(0, 1, 101)
    values = eval(text, {"u": u, "sin": np.sin})
    room = 0.002 * np.ptp(values)
    assert (short_formula(["u"], u[None], values, values - room, values + room) or "") == (
        text if expected is None else expected
    )


@pytest.mark.parametrize("text", ["2*exp(-3*u)", "2*u/(0.25 + u)"])
def test_a_formula_with_a_constant_inside_is_found_closely(text):
    u = np.linspace(0, 1, 101)
    values = eval(text, {"u": u, "exp": np.exp})
    found = short_formula(["u"], u[None], values, values - 0.01, values + 0.01)
    assert ("exp" in found, "/" in found) == ("exp" in text, "/" in text) and " - " not in found
    assert_close(eval(found, {"u": u, "exp": np.exp}), values, 0.02)


def test_an_eddy_viscosity_that_is_linear_in_the_strain_is_smagorinskys(torch_path):
    walls = {"bottom": mg.Wall(), "top": mg.Wall([1, 0])}
    grid = mg.StaggeredGrid([(0, 1), (0, 1)], [8, 8], boundaries=walls)
    state = grid.admissible(0.3 * randn(3, grid.size))
    by_law = mg.NavierStokes(grid, 0.005, viscosity=0.01, eddy_viscosity="nu(strain)")
    usual = mg.NavierStokes(grid, 0.005, viscosity=0.01, smagorinsky="C", backend="torch")
    constants, series = line(0.1, 0.3, 3)[:, None], drawn(mg.Law((0, 200), 0, 1, size=2), 3)
    each_own = series.with_weights((100 * (constants / 8) ** 2).expand(-1, 2))
    expected = usual.advance(state, {"C": constants}, 0, 0.05)
    assert_close(by_law.advance(state, {"nu": each_own}, 0, 0.05), expected)
    assert_close(by_law.advance(state, {"nu": lambda rate: (0.2 / 8) ** 2 * rate}, 0, 0.05)[1], expected[1])


def test_a_flows_law_is_calibrated_with_a_step_of_its_own_choice(torch_path):
    grid = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, [8, 8])
    model, shear = (
        mg.NavierStokes(grid, viscosity=0.01, eddy_viscosity="nu(strain)"),
        lambda x, y: (torch.sin(y), 0 * x),
    )
    sensors = mg.Sensors([[1.0, y] for y in np.arange(8) * 0.75 + 0.4], variable=0)
    truth = {"nu": lambda rate: 0.05 + 0.1 * rate}
    readings = mg.Twin(model, shear, truth=truth, sensors=sensors, interval=0.25, end_time=2, std=0.001)
    law = mg.Law({"strain": (0, 1)}, 0.1, 0.05, length=1, positive=True)
    entry = mg.calibrate(model, readings, parameters={"nu": law}, initial=shear).summary["laws"]["nu"]
    assert entry["relative_error"] < 0.05 and entry["visited"]["strain"][1] == pytest.approx(0.83, abs=0.02)


CODE = """
import torch
import mgenkf_torch as mg

def model(grid):
    return mg.TorchModel(lambda u, p, start, stop: u + (stop - start) * p["rate"] * p["R"](u), grid)

def logistic(u):
    return u * (1 - u)

def first(x):
    return 0.3 + 0.2 * torch.sin(2 * torch.pi * x)
"""


def test_an_experiment_file_estimates_a_law_and_hands_it_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(CODE)
    law = {"prior": "law", "ranges": {"density": [0, 1]}, "mean": 0.1, "std": 0.2, "fixed": [[0, 0]]}
    experiment = {
        "equation": {"name": "own.py:model"},
        "grid": {"domain": [0, 1], "periodic": True, "coarse_cells": 8, "fine_cells": 16},
        "initial": {"function": "own.py:first"},
        "parameters": {"R": law, "rate": {"mean": 1, "std": 0.001}},
        "truth": {"R": "own.py:logistic", "rate": 1},
        "twin": {"interval": 0.1},
        "observations": {"std": 0.002},
        "output": {"figures": False, "tensorboard": False},
        "end_time": 1,
        "filter": "fine-enkf",
    }
    Path("law.yaml").write_text(yaml.safe_dump(experiment))
    for command in (
        ["check", "law.yaml"],
        ["calibrate", "law.yaml", "--out", "first"],
        ["run", "law.yaml", "--out", "run"],
    ):
        assert not main(command)
    assert "Within its band, R(density) = " in capsys.readouterr().out
    before = json.loads(Path("first/summary.json").read_text())
    assert list(before["parameters"]) == ["rate"] and before["laws"]["R"]["relative_error"] < 0.02
    assert abs(float(mg.load_law("first")(0))) < 1e-12
    mg.run("law.yaml", {"end_time": 0.5}, out="half")
    assert_close(mg.resume("half", {"end_time": 1}).law().weights, mg.load_law("run").weights)
    assert_close(mg.calibrate(out="first", resume=True).law().weights, mg.load_law("first").weights)
    assert_close(mg.forecast("run").law().weights, mg.load_law("run").weights)

    def again(prior, rate):
        with warnings.catch_warnings(action="ignore"):
            return mg.calibrate(experiment | {"parameters": {"R": prior, "rate": {"mean": 1, "std": rate}}}).summary

    halved = (
        again({"prior": "law", "file": "first"}, 0.001)["laws"]["R"]["half_band"] / before["laws"]["R"]["half_band"]
    )
    assert halved == pytest.approx(0.5**0.5, abs=0.08)
    for known in ({"file": "first/results.nc"}, {"function": "own.py:logistic"}):
        assert again({"prior": "known", **known}, 0.3)["parameters"]["rate"]["error"] < 0.01
    for wrong, message in (
        (law | {"lower": 0}, "a law prior takes no lower"),
        ({"mean": 0, "std": 1, "positive": True}, "a normal prior takes no positive"),
        ({"prior": "law", "file": "first", "length": 1}, "takes no length"),
        ({"prior": "known"}, "either a function or a file"),
    ):
        with pytest.raises(mg.InputError, match=message):
            again(wrong, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": (1, 0)}, "ranges"),
        ({"ranges": [(0, 1)] * 4}, "up to three"),
        ({"length": [1, 2]}, "one for each input"),
        ({"length": 1e-3}, "greater length"),
        ({"mean": 0, "positive": True}, "above zero"),
        ({"positive": True, "fixed": {0: 0}}, "cannot be 0"),
        ({"fixed": {2: 0}}, "within its ranges"),
        ({"fixed": {0.5: 0, 0.5 + 1e-15: 1}}, "too smooth"),
        ({"monotone": "increasing", "fixed": {0: 1, 1: 0}}, "direction"),
        ({"monotone": True}, "monotone"),
        ({"form": "spline"}, "form"),
    ],
)
def test_a_law_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(mg.InputError, match=message):
        mg.Law(**{"ranges": (0, 1), "mean": 1, "std": 1} | options)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mg.StencilModel(mg.burgers("R", **open_ends()), mg.Grid((0, 1), 16)), "'R' is a law, and this StencilModel"),
        (mg.TorchModel(lambda u, p, *_: u * p["R"], GRID), r"uses it as a number; call it, as in R\(u\)"),
        (mg.TorchModel(lambda u, p, *_: torch.exp(p["R"]), GRID), "uses it as a number"),
        (mg.NumpyModel(lambda u, p, *_: u * p["R"], GRID), "uses it as a number"),
        (mg.NumpyModel(lambda u, p, *_: p["R"](u, u), GRID), "called with 2 inputs and has 1"),
    ],
)
def test_a_model_that_cannot_take_the_law_says_so(model, message):
    readings = mg.Observations([0.1], [[0.5]], [0.5], std=0.1)
    with pytest.raises(mg.InputError, match=message):
        mg.calibrate(model, readings, parameters=growth())
    with pytest.raises(mg.InputError, match=message):
        mg.assimilate(mg.EnKF(model, 0.5, parameters=growth()), readings)


@pytest.mark.parametrize("name", ["series", "rising-series", "net"])
def test_a_stored_law_keeps_its_meaning_as_a_function_and_as_a_prior(name):
    """Each was fitted to exp(u) + v. A change of the prior's modes would part the stored scores from the weights."""
    law, at = (
        mg.load_law(ROOT / "tests" / "fixtures" / "laws" / f"{name}.safetensors"),
        (line(0.2, 0.8), line(0.7, 0.3)),
    )
    assert_close(law(*at), at[0].exp() + at[1], 0.03)
    prior = law.as_prior()
    assert_close(prior.members("f", torch.zeros(prior.width, dtype=torch.float64))(*at), law(*at), 1e-7)


@pytest.mark.parametrize("options", [{}, {"monotone": "increasing", "fixed": {0: 0}}, {"form": "neural"}], ids=str)
def test_a_device_gives_the_same_law(options):
    model, options = mg.TorchModel(grown, GRID), {"parameters": growth(**options), "members": 20}

    def laws(device):
        calibrated = mg.calibrate(
            model, twin(model, end_time=0.3), initial=first, iterations=1, device=device, **options
        )
        filtered = mg.assimilate(mg.EnKF(model, first, device=device, **options), twin(model, end_time=0.3))
        return torch.cat([each.law()(line(0, 1)) for each in (calibrated, filtered)])

    with warnings.catch_warnings(action="ignore"):
        expected = laws("cpu")
        with pretend_device():
            assert_close(laws(DEVICE), expected, 1e-7)
