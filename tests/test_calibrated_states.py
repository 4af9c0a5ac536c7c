"""A calibration's states, readings and verdict are the fine model's, against exact solutions."""

import calibration_bands as bands
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mgenkf_torch as mg
from mgenkf_torch.calibration import posterior


def test_a_steady_state_has_the_exact_posterior_at_every_node():
    def solution(diffusivity, x):
        rate = 64 * np.arccosh(1 + 2 / (64**2 * diffusivity))
        return np.sinh(rate * (1 - x)) / np.sinh(rate)

    places, values = np.array([0.25, 0.5, 0.75]), np.geomspace(0.14, 0.18, 2001)[:, None]
    readings = mg.Observations([0], [solution(0.16, places)], places, std=1e-3)
    options = {"parameters": {"diffusivity": mg.LogUniform(0.03, 1)}, "steady": True}
    found = mg.calibrate(bands.rod_model(64), readings, coarse=bands.rod_model(4), **options).dataset.isel(time=0)
    weights = np.exp(-0.5 * (((solution(values, places) - readings.values) / 1e-3) ** 2).sum(1))
    for names, axis in (("fine_state", "fine_spread"), "x_fine"), (("ensemble_mean", "ensemble_spread"), "x_coarse"):
        states = solution(values, found[axis].values)
        mean = np.average(states, 0, weights)
        std = np.average((states - mean) ** 2, 0, weights) ** 0.5
        assert (abs(found[names[0]] - mean) <= 0.15 * std + 1e-12).all()
        assert_allclose(found[names[1]], std, rtol=0.05, atol=1e-12)


def shapes(points):
    """The response of two variables to `a` and `b`: `(parameter, variable, point)`."""
    x, y = np.transpose(points)
    return np.array([[x + 2 * y, 100 * x], [1 - x, 50 * (y + 1)]])


def plate(cells, error=0.0):
    centres = np.stack(np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 2), -1).reshape(-1, 2)
    first, second = torch.tensor(shapes(centres) * (1 + error * np.cos(9 * centres.sum(1))))

    def advance(state, parameters, start, stop):
        return parameters["a"] * first + parameters["b"] * second + error + 0 * state

    return mg.TorchModel(advance, mg.Mesh(centres, variables=["T", "p"], domain=[(0, 1), (0, 1)]))


PLACES, VARIABLES = np.array([[0.3, 0.3], [0.7, 0.4], [0.5, 0.8], [0.4, 0.6]]), ["T", "T", "T", "p"]
SLOPES, STD = shapes(PLACES)[:, [0, 0, 0, 1], range(4)].T, 0.05
PRIORS = {"a": mg.Normal(1, 1), "b": mg.Normal(1, 1)}


def on_plate(values, **options):
    readings = mg.Observations([1], [values], mg.Sensors(PLACES, variable=VARIABLES), std=STD).holding_out([3])
    return mg.calibrate(plate(9), readings, **{"coarse": plate(4, 0.3), "parameters": PRIORS} | options)


@pytest.mark.filterwarnings("ignore:.*held-out readings have")
@pytest.mark.parametrize("options", [{}, {"method": "esmda"}, {"coarse": None}])
def test_a_mesh_s_fields_and_held_out_readings_have_the_exact_posterior(options, monkeypatch):
    monkeypatch.setattr(posterior, "_ENTRIES_AT_ONCE", 1000)
    values = SLOPES @ [2, -0.5]
    result = on_plate(values, **options)
    found = result.dataset.isel(time=0, cycle_time=0)
    covariance = np.linalg.inv(np.eye(2) + SLOPES[:3].T @ SLOPES[:3] / STD**2)
    centre = covariance @ (1 + SLOPES[:3].T @ values[:3] / STD**2)
    exact = {("ensemble_mean", "ensemble_spread"): shapes(found["position_coarse"].values)}
    exact |= {("fit_mean", "fit_std"): SLOPES[:3].T, ("held_coarse", "held_spread"): SLOPES[3:].T}
    if "coarse" not in options:
        exact |= {("fine_state", "fine_spread"): shapes(found["position_fine"].values)}
        exact |= {("held_fine", "held_spread"): SLOPES[3:].T}
    for (mean, spread), slopes in exact.items():
        std = np.einsum("i...,ij,j...->...", slopes, covariance, slopes) ** 0.5
        assert (abs(found[mean] - np.tensordot(centre, slopes, 1)) < 0.05 * std).all()
        assert_allclose(found[spread], std, rtol=0.02)

    skill = result.summary["skill"]
    fitted, held = skill["rows"]
    assert (fitted["variable"], fitted["on"], held["variable"], held["on"]) == (
        *("T", "fitted readings"),
        *("p", "held-out readings"),
    )
    assert fitted["left_alone"] == pytest.approx(np.mean((SLOPES.sum(1) - values)[:3] ** 2) ** 0.5)
    assert held["left_alone"] == pytest.approx(abs(SLOPES[3].sum() - values[3]))
    assert held["estimate"] == pytest.approx(abs(float(found["held_coarse"][0]) - values[3]))
    assert (skill["verdict"], skill["left_alone"]) == ("better", "fine")
    assert set(result.summary["spread_by_variable"]) == {"T", "p"}


def test_the_states_follow_a_last_step_that_was_not_run():
    found = on_plate(SLOPES @ [2, -0.5], iterations=2).dataset
    members = np.tensordot(found["parameter_samples"].values, shapes(found["position_fine"].values), 1)
    assert (abs(found["parameter_mean"][-1] - found["parameter_samples"].mean("member")) > 0.002).any()
    assert (abs(found["fine_state"][0] - members.mean(0)) < 0.03 * members.std(0)).all()


def test_a_calibration_that_harms_the_held_out_readings_warns():
    with pytest.warns(UserWarning, match="worse than doing nothing: at the held-out.* of p .*narrow the priors"):
        assert on_plate(np.r_[SLOPES[:3] @ [2, -0.5], SLOPES[3].sum()]).summary["skill"]["verdict"] == "worse"


def test_a_twin_is_scored_by_variable_and_rounding_is_no_harm():
    def model(cells):
        def advance(state, parameters, start, stop):
            return torch.stack([0 * state[:, 0] + parameters["a"][:, 0], state[:, 1] * (1 + 1 / cells)], 1)

        return mg.TorchModel(advance, mg.Grid((0, 1), cells, variables=2))

    first = lambda x: torch.stack([x, torch.sin(7 * x)])  # noqa: E731
    twin = mg.Twin(model(12), first, truth={"a": 3}, sensors=[0.5], interval=1, end_time=1, std=0.01)
    summary = mg.calibrate(model(12), twin, coarse=model(3), initial=first, parameters={"a": PRIORS["a"]}).summary
    moved, still = summary["skill"]["rows"]
    assert moved["on"] == "truth" and moved["left_alone"] == pytest.approx(2)
    assert moved["estimate"] == pytest.approx(summary["parameters"]["a"]["error"], rel=1e-6)
    assert still["against_left_alone"] == "no different" and summary["skill"]["verdict"] == "better"


def test_a_function_is_scored_on_its_fitted_readings():
    skill = mg.calibrate(lambda given: [given["a"]] * 2, [3, 5], std=1, parameters={"a": PRIORS["a"]}).summary["skill"]
    (row,) = skill["rows"]
    assert (row["estimate"], row["left_alone"]) == pytest.approx((2**0.5, 10**0.5))
    assert row["on"] == "fitted readings" and "fitted to" in skill["text"]


def test_a_flow_has_the_exact_profile_at_the_coarse_centres():
    def model(cells):
        grid = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, cells)
        return mg.NavierStokes(grid, 0.02, viscosity="viscosity")

    def vortices(x, y, time=0.0):
        return np.exp(-0.2 * time) * np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])

    probes = np.array([[1.0, 0.5], [2.0, 3.0]])
    readings = mg.Observations([1], [vortices(*probes.T, 1)[0]], mg.Sensors(probes, variable="u"), std=1e-3)
    options = {"initial": lambda x, y: list(torch.tensor(vortices(x.numpy(), y.numpy())))}
    options["parameters"] = {"viscosity": mg.LogUniform(0.05, 0.15)}
    found = mg.calibrate(model(32), readings, coarse=model(4), **options).dataset.isel(time=0)
    for name, level in (("ensemble_mean", "coarse"), ("fine_state", "fine")):
        exact = vortices(*np.meshgrid(found[f"x_{level}"], found[f"y_{level}"], indexing="ij"), 1)
        assert_allclose(found[name], exact, atol=3e-4)
    assert_allclose(found["ensemble_spread"], 0.5e-3 / np.linalg.norm(vortices(*probes.T)[0]), rtol=0.03)


def test_the_first_state_is_the_one_that_the_model_prepares_for_each_member():
    class Held(mg.Model):
        def __init__(self, cells):
            self.grid = mg.Grid((0, 1), cells)

        def prepared(self, state, parameters, time):
            return torch.cat([parameters["edge"], state[:, 1:]], -1)

        def advance(self, state, parameters, start, stop):
            return state.clone()

    readings = mg.Observations([1], [[2.0]], [0.0], std=1.0)
    options = {"parameters": {"edge": mg.Normal(0, 1)}, "initial": lambda x: torch.sin(20 * x), "initial_std": 0.1}
    found = mg.calibrate(Held(16), readings, coarse=Held(4), initial_length=0.5, **options).dataset
    for mean, spread in (("fine_state", "fine_spread"), ("ensemble_mean", "ensemble_spread")):
        x = found[found[mean].dims[-1]].values
        assert_allclose(found[f"initial_{mean}"], np.where(x > 0, np.sin(20 * x), 1), atol=1e-3)
        assert_allclose(found[f"initial_{spread}"], np.where(x > 0, 0.1, 0.5**0.5), rtol=0.02)
    with pytest.warns(UserWarning, match="initial_state varies within one cell"):
        mg.calibrate(Held(16), readings, coarse=Held(4), initial_length=0.1, **options)


@pytest.mark.filterwarnings("ignore")
def test_the_states_keep_their_bounds_and_totals():
    seen = []

    def model(cells):
        share = mg.Variable("share", lower=0, upper=1, conserved=True)
        grid = mg.Grid((0, 1), cells, periodic=True, variables=[share])
        return mg.TorchModel(lambda state, parameters, start, stop: seen.append(state) or state.clone(), grid)

    options = {"initial": lambda x: (x < 0.5).double(), "initial_std": 0.2, "initial_length": 0.2}
    found = mg.calibrate(model(32), mg.Observations([1], [[0.9]], [0.25], std=0.1), coarse=model(8), **options).dataset
    for state in (*seen, found["fine_state"].values, found["initial_fine_state"].values):
        assert state.min() >= 0 and state.max() <= 1
        assert_allclose(state.mean(-1), 0.5, atol=1e-3)


def test_an_own_transfer_takes_the_fine_state_to_the_coarse_axes():
    class Doubling(mg.Transfer):
        def __init__(self):
            pass

        def restrict(self, field):
            return 2 * field[..., ::2]

        def prolong(self, field):
            return field.repeat_interleave(2, -1) / 2

    def model(cells, scale):
        grid = mg.Grid((0, 1), cells, periodic=True)
        return mg.TorchModel(lambda state, parameters, start, stop: 0 * state + scale * parameters["a"], grid)

    options = {"coarse": model(2, 2), "transfer": Doubling(), "parameters": {"a": PRIORS["a"]}}
    found = mg.calibrate(model(4, 1), mg.Observations([1], [[2.0]], [0.5], std=1.0), **options).dataset
    assert_allclose(found["fine_state"], 1.5, rtol=1e-3)
    assert_allclose(found["ensemble_mean"], 3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case, cells", [(bands.rod_field, (32, 32, 4)), (bands.wave, (80, 80, 20)), (bands.first_state, (96, 96, 16))]
)
def test_the_bands_hold_truths_that_are_drawn_from_the_prior(case, cells):
    inside = [bands.covered(each.dataset) for each in case(cells, list(range(200, 240)))]
    for name in set(inside[0]) - {bands.WITH_GRID_ERROR}:
        assert 0.8 < np.nanmean([each[name] for each in inside]) < 0.97, name


def test_the_fine_grid_s_own_error_is_estimated():
    places = np.array([0.125, 0.25])
    exact = lambda x: np.sinh(5 * (1 - x)) / np.sinh(5)  # noqa: E731
    readings = mg.Observations([0], [exact(places)], places, std=1e-4)
    options = {"parameters": {"diffusivity": mg.Normal(0.16, 1e-5)}, "steady": True}
    with pytest.warns(UserWarning, match="cannot fit"):
        found = mg.calibrate(bands.rod_model(16), readings, coarse=bands.rod_model(8), **options).dataset
    error = abs(found["fine_state"] - exact(found["x_fine"]))
    assert_allclose(found["fine_grid_error"][0, 2:-1:2], 1.25 * error[0, 2:-1:2], rtol=0.1)
