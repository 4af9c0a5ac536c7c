"""Equations in text: what is read, what is solved, and how the estimators use them."""

import pickle
import re

import numpy as np
import pytest
import text_equations as studies
import torch
import yaml
from helpers import assert_close, randn
from pretend_device import DEVICE, pretend_device
from scipy.special import erfc

import mgenkf_torch as mg
from mgenkf_torch import native
from mgenkf_torch.kernels.threads import limited_to
from mgenkf_torch.numerics.laws import LawMembers
from mgenkf_torch.runs.check import check

RING, LINE = mg.Grid((0, 1), 16, periodic=True), mg.Grid((0, 1), 16)
TRUTH = {"d": 0.012, "r": 1.5}


def solved(text, grid, stop, parameters=None, **options):
    """By torch, which compiles nothing."""
    return studies.solved(mg.Equation(text, grid, backend="torch", **options), stop, parameters).numpy()


def front(cells, **options):
    return mg.Equation(studies.FRONT, mg.Grid((0, 4), cells, periodic=True), **options)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-2^2 + 2^-1 - 8/4/2 + 2**3^2", lambda x: 507.5),
        ("f(x, 2)*c; f(a, b) = a^b # a remark\nc = (1\n+ 2)\n  - 5", lambda x: -2 * x**2),
        ("tan(x) + sinh(x)*cosh(x) - tanh(x)", lambda x: np.tan(x) + np.sinh(2 * x) / 2 - np.tanh(x)),
        ("x^1.5 + (1 + x)^-0.3 + log(2 + x) + sqrt(-1 - x)", lambda x: x**1.5 + (1 + x) ** -0.3 + np.log(2 + x)),
        (
            "min(x, .3) + max(abs(-x), 5e-1) + step(x - 0.5)",
            lambda x: x.clip(0, 0.3) + x.clip(0.5) + (x > 0.5) / 2 + (x >= 0.5) / 2,
        ),
    ],
)
def test_formulas_mean_what_they_say(formula, expected):
    first = mg.Equation(f"u_t = 0; initial: u = {formula}", LINE).own_initial
    np.testing.assert_allclose(first, expected(LINE.axes[0]), atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t = 2u", "column 8: .* an operator such as .*u_t = 2>>>u"),
        ("u_t = -u\nv_t = (u + ", "line 2, column 7: this '.' is never closed"),
        ("u_t = u +", "column 10: a number, a name or a bracket"),
        ("u_t = u.real", "column 8: '.' has no meaning"),
        ("u_t = 'u'", "column 7: .* has no meaning"),
        ("u_t = sinn(u)*speed", "column 7: 'sinn' is no known function.*did you mean 'sin'"),
        ("u_t = -sped*u_x", "column 8: 'sped' is not known.*did you mean 'speed'"),
        ("u_t = speed(u)", "'speed' is called; give it a law"),
        ("u_t = -u", "never uses parameter 'speed'"),
        ("u_t = u(1 - u)", r"to multiply, write u\*"),
        ("u_t = u_yy", "no axis y"),
        ("u_tt = u_xx", "write a system"),
        ("u_t = u_t", "only stand on the left"),
        ("u = 1", "no rate of change"),
        ("u_t = a; a = b; b = a", "defined through itself"),
        ("u_t = -rate*u; rat = 2", "'rat' is defined and never used.*did you mean 'rate'"),
        ("u_t = u_xx; left: u = 0", "periodic there"),
        ("u_t = u_xx; lfet: u = 0", "did you mean 'left'"),
        ("u_t = -speed*u_xx", "diffuses backwards"),
        ("u_t = speed/(u - u)", r"NaN or infinite in the first state, at \[0.0\]"),
        ("u_t = u; initial: u = speed", "place and known values alone"),
        ("u_t = 1e999", "too large"),
        ("u_t = u_xxxxxxx", "order 7; the limit is 6"),
        pytest.param("u_t = " + "(" * 33 + "u" + ")" * 33, "nested more than 32", id="nested"),
        pytest.param("u_t = u" + "+u" * 300, "over 200 operations", id="chain"),
        pytest.param("u_t = u" + " " * 10_000, "limit is 10,000", id="long"),
        pytest.param(
            "u_t = f15(u); f0(a) = a;" + ";".join(f"f{n + 1}(a) = f{n}(a) + f{n}(a)" for n in range(15)),
            "exceeds 10,000 names",
            id="doubling",
        ),
    ],
)
def test_a_mistake_is_named_with_its_place(text, message):
    with pytest.raises(mg.InputError, match=message):
        mg.Equation(text, RING).check(torch.ones(16, dtype=torch.float64), {"speed": 1.0})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t = laplace(u); left, right, top: u = 0", "no condition for u on the bottom"),
        ("u_t = laplace(u); all: u_x = 0", "write u_y or u_n"),
        ("u_t = laplace(u); all: u = 0, flux(u) = 1", "conflicts"),
        ("u_t = laplace(u); all: u = 2*u", "both sides"),
        ("u_t = v; v_t = laplace(u); all: flux(u) = 0", "has no div or laplace"),
        ("u_t = -div(u)", r"as in \[a, b\]"),
        ("u_t = grad(u)", "gets a vector"),
    ],
)
def test_sides_and_vectors_are_checked(text, message):
    with pytest.raises(mg.InputError, match=message):
        mg.Equation(text, mg.Grid([(0, 1)] * 2, 4))


@pytest.mark.parametrize(
    ("dimensions", "counts", "least"), [(1, [32, 64], 1.95), (2, [24, 48], 1.95), (3, [20, 40], 1.95)]
)
def test_second_order_on_manufactured_solutions(dimensions, counts, least):
    coarse, fine = studies.manufactured_errors(dimensions, counts)
    assert least < np.log2(coarse / fine) < 2.2 and fine < 3e-4


@pytest.mark.parametrize(("name", "error"), [("dam break", 0.005), ("Sod's tube", 0.008)])
def test_riemann_problems_against_their_exact_solutions(name, error):
    text, stop, exact = studies.RIEMANN[name]
    grid = mg.Grid((0, 1), 100)
    found, wanted = solved(text, grid, stop)[0], exact(grid.axes[0], stop)
    assert np.abs(found - wanted).mean() < error
    assert wanted.min() - 1e-3 < found.min() and found.max() < wanted.max() + 1e-3
    assert grid.site_volumes @ found == pytest.approx((wanted[0] + wanted[-1]) / 2, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "stop", "exact"),
    [
        (
            "u_t = v; v_t = u_xx; all: u = 0; initial: u = sin(pi*x)",
            0.7,
            lambda x: np.cos(0.7 * np.pi) * np.sin(np.pi * x),
        ),
        (
            "u_t = -u_xxxx; all: u = 0; initial: u = sin(pi*x)",
            1e-4,
            lambda x: np.exp(-1e-4 * np.pi**4) * np.sin(np.pi * x),
        ),
        ("u_t = -u_x; left: u = sin(-2*t); right: u_xx = 0; initial: u = sin(2*x)", 1.5, lambda x: np.sin(2 * x - 3)),
        ("u_t = u_xx; left: u = 1; right: u_x = 0; initial: u = 0", 0.03, lambda x: erfc(x / 0.12**0.5)),
        ("u_t = div(2*u*u_x); left: u = t; right: u = 0; initial: u = 0", 0.4, lambda x: (0.4 - x / 2**0.5).clip(0)),
        ("u_t = u_xx; left: u_n = 1000*(1 - u); right: flux(u) = -1000*u; initial: u = 1 - x", 0.004, lambda x: 1 - x),
    ],
    ids=["wave", "beam", "outflow", "jump", "porous from rest", "stiff sides"],
)
def test_the_step_suits_each_kind_of_equation(text, stop, exact):
    grid = mg.Grid((0, 1), 32)
    assert np.abs(np.atleast_2d(solved(text, grid, stop))[0] - exact(grid.axes[0])).mean() < 1.5e-3


def test_a_dam_breaks_onto_a_nearly_dry_bed():
    grid, speed = mg.Grid((0, 1), 100), 9.81**0.5
    found = solved(studies.DAM.replace("0.2 + 0.8", "1e-4 + 1"), grid, 0.06)[0]
    ritter = ((2 * speed - (grid.axes[0] - 0.5) / 0.06) / (3 * speed)).clip(0, 1) ** 2
    assert found.min() > 0 and np.abs(found - ritter).mean() < 0.006


def test_stiff_diffusion_takes_far_fewer_tendencies_than_plain_steps():
    calls = []
    grid, text = mg.Grid((0, 1), 512, periodic=True), "u_t = u_xx + none(u); initial: u = sin(2*pi*x)"
    found = solved(text, grid, 0.002, known={"none": lambda u: calls.append(0) or 0 * u})
    np.testing.assert_allclose(found, np.exp(-0.008 * np.pi**2) * np.sin(2 * np.pi * grid.axes[0]), atol=3e-6)
    assert len(calls) < 3 * (0.002 * 4 * 512**2 / 2.51) / 4


def test_a_flux_from_a_series_changes_the_total_by_its_integral():
    text = "u_t = -div(u^2) + div((1 + u^2)*u_x)/20; left: flux(u) = gain*q(t); right: flux(u) = 0; initial: u = x"
    known = {"q": mg.Series([0, 0.25, 0.5], [0, 1, 0.5])}
    found = solved(text, LINE, 0.5, {"gain": 2.0}, dt=0.25, known=known)
    assert LINE.site_volumes @ found == pytest.approx(0.5 + 2 * 0.3125, abs=1e-12)
    with pytest.raises(mg.InputError, match=r"covers t = 0 to 0\.5"):
        solved(text, LINE, 0.6, {"gain": 2.0}, known=known)


MIXED = """
u_t = div(k*D(v)*grad(u)) - div([u*v, 0.3*u]) + tanh(v)*f(x, y) + sin(u + t)
v_t = 0.02*laplace(v) - div([v^2, v])/4 - u_x*v/10 + min(exp(-u), cos(v))*(2 + v)^a - log(2 + abs(u))
all: flux(u) = 0.1*(1 - u^4), v_n = -a*v
left: u = g(t)*cos(2*pi*y)
"""


def mixed(backend):
    """A model with every kind of term and input, and members that take different steps from different times."""
    grid = mg.Grid([(0, 1), (0, 1)], (9, 6), periodic=[False, True])
    known = {"g": mg.Series([0, 0.05, 1], [0, 1, 2]), "f": lambda x, y: x.sqrt() * y}
    model = mg.Equation(MIXED, grid, known=known, backend=backend)
    law = LawMembers("D", mg.Law((-1, 1), 1, 0.5, positive=True, size=3).form, 0.3 * randn(2, 1, 1, 1, 3))
    parameters = {"a": torch.tensor([0.5, 1.5]).double().reshape(2, 1, 1, 1, 1), "D": law}
    parameters["k"] = torch.tensor([0.01, 1.0]).double().reshape(2, 1, 1, 1) * (1 + 0.1 * randn(10, 6))
    return model, 0.2 * randn(2, 2, *model.grid.shape), parameters, np.array([0.0, 0.3]).reshape(2, 1, 1)


def test_the_back_ends_agree(monkeypatch):
    found = []
    for backend, shortcuts in (("fused", True), ("torch", True), ("auto", False)):
        monkeypatch.setattr(native, "enabled", shortcuts)
        model, state, parameters, starts = mixed(backend)
        correction = mg.Legendre(model, 1)
        psi = correction.project(0.05 * randn(2, 1, len(correction.flat_weights())), {})
        found.append(correction.corrected(psi).advance_by(state, parameters, starts, 0.04))
    assert found[0].isfinite().all() and (found[0] - state).std() > 0.05
    assert_close(found[1], found[0], 1e-13)
    assert_close(found[2], found[0], 1e-13)


def test_a_device_in_single_precision_gives_the_same():
    model, state, parameters, starts = mixed("torch")
    expected = model.advance_by(state, parameters, starts, 0.005)
    with pretend_device():
        moved = {name: each.to(torch.float32).to(DEVICE) for name, each in parameters.items()}
        found = mixed("auto")[0].advance_by(state.float().to(DEVICE), moved, starts, 0.005).cpu()
    assert_close(found, expected.float(), 1e-5)


def test_gradients_are_those_of_differences():
    model, state, parameters, starts = mixed("auto")
    inputs = [state, parameters["a"], parameters["k"], parameters["D"].weights]
    directions = [randn(*each.shape, seed=3) * each for each in inputs]

    def loss(nudge):
        first, a, k, weights = (each + nudge * step for each, step in zip(inputs, directions, strict=True))
        given = {"a": a, "k": k, "D": parameters["D"].with_weights(weights)}
        return model.advance_by(first, given, starts, 0.005).square().sum()

    nudges = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (0, 1e-7, -1e-7)]
    (slope,) = torch.autograd.grad(loss(nudges[0]), nudges[0])
    assert slope.item() == pytest.approx((loss(nudges[1]) - loss(nudges[2])).item() / 2e-7, rel=1e-6)


def test_nothing_of_the_text_reaches_the_kernel():
    text = studies.FRONT.replace("u", "depth").replace("r*", "growth*").replace("0.002", "0.00271")
    sources = []
    for model, parameters in ((front(24), TRUTH), (mg.Equation(text, RING), {"d": 0.01, "growth": 1.0})):
        studies.solved(model, 0.1, parameters)
        sources += [each.fused._source.text for each in model._bound.values()]
    assert_close(
        studies.solved(pickle.loads(pickle.dumps(model)), 0.1, parameters), studies.solved(model, 0.1, parameters)
    )
    assert sources[0] == sources[1] and not re.search("depth|growth|00271", sources[1])


def test_threads_change_no_member():
    model = front(384)
    state = torch.tensor(model.own_initial) * torch.linspace(0.5, 1, 33).double()[:, None]
    alone = model.advance(state, TRUTH, 0, 2)
    with limited_to(2):
        assert torch.equal(model.advance(state, TRUTH, 0, 2), alone)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_member_that_blows_up_leaves_the_others_alone(backend):
    model, state = mg.Equation("u_t = u^2", RING, backend=backend), torch.tensor([[0.5], [2.0]]).double().expand(2, 16)
    found = model.advance(state, {}, 0, 1)
    assert_close(found[0], torch.ones(16).double(), 3e-4)
    assert found[1].isnan().all() and torch.equal(found[0], model.advance(state[0], {}, 0, 1))
    with pytest.raises(mg.DivergenceError, match="blew up after t = 0"):
        model.advance(state[1], {}, 0, 1)


def front_twin(end_time):
    places = (np.arange(16) + 0.37) / 4
    return mg.Twin(front(384), None, truth=TRUTH, sensors=places, interval=0.1, std=0.01, end_time=end_time)


PRIORS = {"d": mg.LogNormal(0.02, 0.01), "r": mg.Parameter(1.0, 0.5)}


def test_an_untuned_run_on_two_grids_learns_a_correction(tmp_path):
    estimator = mg.MGEnKF(fine := front(192), coarse := front(48), parameters=PRIORS, auto=True)
    found = mg.assimilate(estimator, front_twin(3)).summary["parameters"]
    assert all(abs(found[name]["mean"] / true - 1) < 0.08 for name, true in TRUTH.items())
    assert estimator._coarser.level.model.grid.cells == (96,)
    mg.save_correction(estimator.learned_correction(), tmp_path / "terms")
    wanted, corrected = studies.solved(fine, 2, TRUTH)[::4], mg.load_correction(tmp_path / "terms", coarse).as_model()
    with torch.no_grad():
        before, after = ((studies.solved(each, 2, TRUTH) - wanted).std() for each in (coarse, corrected))
    assert after < before / 2
    with pytest.warns(UserWarning, match="another equation"):
        mg.load_correction(tmp_path / "terms", mg.Equation(studies.FRONT.replace("0.3", "0.4"), coarse.grid))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("neural", [False, True], ids=["legendre", "neural"])
@pytest.mark.parametrize(
    "inner",
    [
        mg.InnerEnKF(prior_std=0.01, surrogate_std=1e-3),
        mg.Iterated(horizon=2, replay=4),
        mg.Gradient(horizon=1, replay=8, evaluations=4, probes=0),
    ],
    ids=lambda each: type(each).__name__,
)
def test_each_inner_method_improves_each_correction(inner, neural):
    fine, coarse = front(192), front(48)
    correction = mg.Neural(coarse, 0.1, depth=0, kernel=5) if neural else mg.Legendre(coarse, 0)
    known = {name: mg.Parameter(true, 1e-3 * true) for name, true in TRUTH.items()}
    estimator = mg.MGEnKF(fine, coarse, parameters=known, members=20, correction=correction, inner=inner)
    mg.assimilate(estimator, front_twin(6 if isinstance(inner, mg.InnerEnKF) else 1))
    with torch.no_grad():
        wanted, models = studies.solved(fine, 0.8, TRUTH)[::4], (coarse, estimator.learned_correction().as_model())
        before, after = (
            (each.advance(torch.tensor(coarse.own_initial), TRUTH, 0, 0.8) - wanted).std() for each in models
        )
    assert after < 0.9 * before


def test_a_net_spares_the_prescribed_values():
    model = mg.Equation("u_t = u_xx; v_t = v_xx; left: u = 1, v_x = 0; right: u_x = 0, v = 2", LINE)
    correction = mg.Neural(model, 0.1, conservative=False)
    changed = correction.increment(randn(len(correction.flat_weights())), randn(2, 17), {}) != 0
    assert (~changed).nonzero().tolist() == [[0, 0], [1, 16]]


FILE = {
    "equation": studies.FRONT,
    "grid": {"domain": [0, 4], "periodic": True, "fine_cells": 192, "coarse_cells": 48},
    "parameters": {"d": {"mean": 0.015, "std": 0.004}, "r": {"mean": 1.0, "std": 0.5}},
    "truth": TRUTH,
    "twin": {"interval": 0.1, "stride": 3},
    "observations": {"std": 0.01},
    "members": 24,
    "end_time": 1.0,
    "output": {"figures": False, "tensorboard": False},
}


def test_a_file_is_checked_resumed_swept_and_calibrated(tmp_path, capsys):
    (path := tmp_path / "front.yaml").write_text(yaml.safe_dump(FILE))
    check(str(path), {})
    assert "The first cycle ran" in capsys.readouterr().out
    whole = mg.run(path).summary["parameters"]
    mg.run(path, {"end_time": 0.5}, out=tmp_path / "run")
    resumed = mg.resume(tmp_path / "run", {"end_time": 1.0}).dataset["parameter_mean"][-1]
    assert_close(resumed.values, mg.run(path).dataset["parameter_mean"][-1].values, 1e-12)
    mg.sweep(path, seeds=2, out=tmp_path / "sweep", batch=2)
    swept = mg.Result.load(tmp_path / "sweep" / "runs" / "00000").summary["parameters"]
    assert swept["r"]["mean"] == pytest.approx(whole["r"]["mean"], rel=1e-6)
    for found in (whole, mg.calibrate(path).summary["parameters"]):
        assert all(abs(found[name]["mean"] - true) < 3 * found[name]["std"] < true / 2 for name, true in TRUTH.items())


def test_a_text_and_a_built_in_equation_are_twins_of_each_other():
    text, built_in = "u_t = d*u_xx", {"name": "diffusion", "diffusivity": "d"}
    given = FILE | {"parameters": {"d": FILE["parameters"]["d"]}, "truth": {"d": 0.012}, "filter": "fine-enkf"}
    given |= {"initial": {"waves": [{"amplitude": 1, "wavelength": 1}]}}
    for own, true in ((text, built_in), (built_in, text)):
        found = mg.run(given, {"equation": own, "twin.equation": true}).summary["parameters"]
        assert found["d"]["mean"] == pytest.approx(0.012, rel=0.03)
    with pytest.raises(mg.InputError, match="a first state of its own"):
        mg.run(given, {"equation": text, "twin.equation": f"{text}; initial: u = x"})


def test_measured_readings_give_the_first_state_and_a_boundary(tmp_path):
    places, times = np.linspace(0, 1, 21), np.linspace(0.5, 1.5, 11)
    values = 0.3 * times[:, None] + 3 * places**2 + np.exp(-0.05 * np.pi**2 * times[:, None]) * np.cos(np.pi * places)
    header = ",".join(["time", *(f"s{each}" for each in range(21))])
    np.savetxt(tmp_path / "rod.csv", np.c_[times, values], delimiter=",", header=header, comments="")
    experiment = {
        "equation": {
            "text": "T_t = k*T_xx; left: T = wall(t); right: T_x = slope",
            "known": {"wall": {"type": "series", "column": "s0"}, "slope": 6},
        },
        "data": str(tmp_path / "rod.csv"),
        "grid": {"domain": [0, 1], "coarse_cells": 20},
        "initial": {"from_readings": True},
        "parameters": {"k": {"mean": 0.08, "std": 0.02}},
        "observations": {"std": 0.005, "columns": {f"s{each}": float(places[each]) for each in range(21)}},
        "filter": "enkf",
        "start_time": 0.5,
        "output": FILE["output"],
    }
    assert mg.calibrate(experiment).summary["parameters"]["k"]["mean"] == pytest.approx(0.05, rel=0.02)
    with pytest.raises(mg.InputError, match=r"set start_time to 0\.5"):
        mg.run(experiment, {"start_time": 0.52})


def test_a_first_state_is_straight_between_scattered_sensors():
    grid = mg.Grid([(0, 1), (0, 2)], 4, variables=["a", "b"])
    places = np.array([[0, 0], [1, 0], [0, 2], [1, 2], [0.3, 0.9], [0.25, 1], [0.75, 1]])
    values = [*(1 + places[:4] @ [2, 3]), np.nan, 1, 2]
    first = mg.Observations([1.0], [values], mg.Sensors(places, variable=list("aaaaabb")), std=1).first_state(grid)
    assert_close(first[0].ravel(), 1 + grid.points @ [2, 3])
    assert_close(first[1], np.tile([[1], [1], [1.5], [2], [2]], 5))
    around = mg.Observations([0.0], [[0, 1]], [0.25, 0.75], std=1).first_state(mg.Grid((0, 1), 4, periodic=True))
    assert_close(around, np.array([0.5, 0, 0.5, 1]))


def test_a_file_with_two_variables_in_two_dimensions_keeps_what_it_declares(tmp_path):
    text = (
        "a_t = div(k*grad(a)) - div([0.3*a, 0]); b_t = a - b; all: flux(a) = 0; initial: a = exp(-20*(x - 0.4)^2 - y)"
    )
    variables = [{"name": "b"}, {"name": "a", "lower": 0, "conserved": True}]
    grid = {"domain": [[0, 1], [0, 1]], "fine_cells": 16, "coarse_cells": 8, "variables": variables}
    given = {"equation": text, "grid": grid, "parameters": {"k": {"mean": 0.03, "std": 0.005}}, "truth": {"k": 0.02}}
    result = mg.run(FILE | given, {"end_time": 0.6, "twin.variables": ["a"]})
    assert result.summary["parameters"]["k"]["mean"] == pytest.approx(0.02, rel=0.1)
    assert "a_upwind_0" in result.summary["correction"]
    states, volumes = result.dataset["fine_state"].values[:, 1], mg.Grid(grid["domain"], 16).site_volumes
    assert np.ptp(states.reshape(len(states), -1) @ volumes) < 1e-6 and states.min() >= 0


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize(
    ("text", "first", "stop", "exact"),
    [
        ("u_t = -0.7*u/(0.01 + u)", 0.2, 0.5, 0.0),
        ("u_t = (1 - u)*exp(10*u - 5)", 0.0, 40, 1.0),
        ("u_t = min(1, 10*(0.5 - u))", 0.0, 2, 0.5),
        ("u_t = exp(-t)", 0.0, 10, 1.0),
    ],
)
def test_a_step_does_not_jump_over_a_sharp_change_of_its_source(text, first, stop, exact, backend):
    model = mg.Equation(text, mg.Grid((0, 1), 4, periodic=True), backend=backend)
    assert float(model.advance(torch.full((1, 4), first).double(), {}, 0, stop)[0, 0]) == pytest.approx(exact, abs=0.01)


def test_steps_follow_the_dense_part_of_a_series():
    pulse = mg.Series([0, 10, 20, 30, 32, 32.5, 33, 40, 50, 60], [0, 0, 0, 0, 0, 1, 0, 0, 0, 0])
    model = mg.Equation("u_t = g(t)", mg.Grid((0, 1), 4, periodic=True), known={"g": pulse})
    assert float(model.advance(torch.zeros(1, 4).double(), {}, 0, 60)[0, 0]) == pytest.approx(0.5, rel=0.01)
