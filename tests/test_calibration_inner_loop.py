"""A calibration's coarse model learns from the fine runs."""

import calibration_cases as cases
import laws
import numpy as np
import pytest
import torch
import xarray as xr
from helpers import assert_close

import mgenkf_torch as mg
from mgenkf_torch.calibration.assembly import of_models
from mgenkf_torch.calibration.lessons import LearningSimulation
from mgenkf_torch.runs.calibrate import Job

ONE = torch.zeros(1, dtype=torch.long)


def calibration_of(fine, coarse, readings, **options):
    return of_models(fine, readings, coarse=coarse, inner=True, **options)[0].calibration


def of_two_laws():
    given = {"parameters": laws.priors(), "initial": laws.seen_start}
    return calibration_of(laws.model(192), laws.model(48), laws.readings_of(0), **given)


def of_a_long_wave():
    """It has more readings than marks, a window, and a model that goes one interval at a time."""
    times, sensors = np.arange(1, 151) / 50, mg.Sensors(cases.SENSORS, window=0.02)
    readings = mg.Observations(times, np.ones((150, 2)), sensors, std=0.02)
    return calibration_of(cases.burgers(80), cases.burgers(20), readings, parameters=cases.PRIORS, initial=1.0)


@pytest.mark.parametrize("make", [of_two_laws, of_a_long_wave])
@torch.no_grad()
def test_with_a_lesson_the_coarse_model_follows_that_fine_run(make):
    calibration = make()
    coarse, place = calibration.ensemble, calibration.prior.mean(0, keepdim=True)
    fine = calibration.fine(place, [0])
    wanted = fine.state[:, ::4]
    lesson = coarse.learn(place, 0, fine.path[0], None)
    assert (coarse(place, [0]).state - wanted).abs().max() > 0.01
    assert_close(coarse.taught(place, [0], lesson[None], ONE).state, wanted, 1e-9)


@torch.no_grad()
@pytest.mark.filterwarnings("ignore:the model cannot fit")
def test_a_lesson_brings_the_slopes_nearer_to_the_fine_ones():
    calibration, found = of_two_laws(), laws.learned(0, 192)
    place = torch.tensor(np.hstack([found.dataset[f"law_centre_{name}"] for name in "DR"]))[None]
    theta, rows = torch.cat([place, place + 0.01 * torch.eye(16)]), [0] * 17
    fine, coarse = calibration.fine(theta, rows), calibration.ensemble
    lesson = coarse.learn(place, 0, fine.path[0], None)
    outcomes = fine, coarse(theta, rows), coarse.taught(theta, rows, lesson[None], ONE.expand(17))
    true, plain, taught = (each.predicted[1:] - each.predicted[0] for each in outcomes)
    assert (taught - true).norm() < 0.6 * (plain - true).norm()


@pytest.mark.parametrize("seed", [200, 201])
def test_two_laws_on_two_grids_are_those_of_the_fine_grid(seed):
    fine, both = laws.learned(seed, 384), laws.learned(seed, 384, 48)
    for name in "DR":
        lower, upper = fine.law(name).band(laws.SCORED)
        off = (both.law(name)(laws.SCORED) - fine.law(name)(laws.SCORED)) / (upper - lower) * 3.29
        assert off.square().mean().sqrt() < 1
    assert both.summary["fine_runs"] <= 10 and "warning" not in both.summary


def test_the_grid_s_error_is_that_of_the_plain_coarse_model():
    model, readings, options, *_ = cases.wave(0)
    plain, taught = (mg.calibrate(model, readings, inner=each, **options).dataset for each in (False, True))
    assert (taught["fine_grid_error"] - plain["fine_grid_error"]).std() < 0.2 * plain["fine_grid_error"].std()
    assert max(cases.errors(cases.wave, 0, inner=True)[:2]) < 0.2


@pytest.mark.parametrize("harm", [1e200, np.nan])
def test_a_lesson_with_which_the_members_fail_is_dropped(harm, monkeypatch):
    learn = LearningSimulation.learn

    def spoilt(*given):
        lesson = learn(*given)
        return lesson + harm * torch.cos(torch.arange(len(lesson)))

    monkeypatch.setattr(LearningSimulation, "learn", spoilt)
    assert cases.errors(cases.wave, 0, inner=True)[0] < 0.4


@pytest.mark.filterwarnings("ignore:a step was taken back")
def test_a_prior_whose_centre_blows_up_is_survived():
    text = "u_t = 0.01*u_xx + a*u^2; initial: u = 0.6 + 0.2*sin(2*pi*x)"
    fine, coarse = (mg.Equation(text, mg.Grid((0, 1), cells, periodic=True)) for cells in (32, 8))
    twin = mg.Twin(fine, None, truth={"a": 0.4}, sensors=[0.2, 0.6], interval=0.2, end_time=2, std=0.01)
    found = mg.calibrate(fine, twin, coarse=coarse, parameters={"a": mg.Normal(0.8, 0.5)}, inner=True).summary
    assert found["parameters"]["a"]["error"] < 0.01 and found["replaced_members"] > 0


@pytest.mark.parametrize("options, budget", [({"iterations": 1}, "iterations"), ({"fine_runs": 2}, "fine_runs")])
def test_an_unfinished_calibration_says_so_first_and_stays_near_its_prior(options, budget):
    with pytest.warns(
        UserWarning, match=f"^(the iterations did not settle|no fine run was made)[^;]*Raise[^;]* {budget}"
    ):
        data = laws.learned(0, 192, 48, **options).dataset
    assert data["law_upper_D"].max() < 10 * data["law_prior_upper_D"].max()


def test_a_batch_with_lessons_equals_its_single_runs():
    model, readings, options, *_ = cases.wave(1)
    batch = mg.calibrate(model, readings, inner=True, seed=[3, 4], **options)
    xr.testing.assert_allclose(batch[1].dataset, mg.calibrate(model, readings, inner=True, seed=4, **options).dataset)


@pytest.mark.filterwarnings("ignore:the model cannot fit")
@pytest.mark.parametrize("stop", [1, 3, 6])
def test_a_calibration_resumes_with_its_lesson(stop, tmp_path, monkeypatch):
    iterated, whole = Job.iterated, laws.learned(0, 192, 48)

    def stopping(job, *given):
        iterated(job, *given)
        if len(job.calibration.rows) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(mg.Result, "save", lambda *_, **__: None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "iterated", stopping)
        laws.learned(0, 192, 48, out=tmp_path)
    with pytest.raises(mg.InputError, match="made with inner=True"):
        laws.learned(0, 192, 48, out=tmp_path, resume=True, inner=False)
    resumed = laws.learned(0, 192, 48, out=tmp_path, resume=True)
    xr.testing.assert_allclose(resumed.dataset, whole.dataset)
    assert resumed.summary["ensemble_runs"] == whole.summary["ensemble_runs"]


def test_each_of_several_experiments_learns_its_own_lesson():
    starts = {"seen": laws.seen_start, "unseen": laws.unseen_start}
    readings = {
        name: mg.Observations(laws.TIMES, laws.true_run(start, tuple(laws.SENSORS)), laws.SENSORS, std=0.01)
        for name, start in starts.items()
    }
    coarse = {"seen": laws.model(48), "unseen": laws.model(64)}
    result = mg.calibrate(laws.model(384), readings, coarse=coarse, initial=starts, parameters=laws.priors())
    error_of_d, _, error_of_r, *_ = laws.scores(result)
    assert max(error_of_d, error_of_r) < 0.02 and result.summary["timing"]["training"] > 0


@pytest.mark.parametrize("options", [{"coarse": None}, {"steady": True}, {"inner": "yes"}])
def test_an_inner_loop_that_cannot_run_is_refused(options):
    model, readings, own, *_ = cases.wave(0)
    with pytest.raises(mg.InputError, match="inner"):
        mg.calibrate(model, readings, **own | {"inner": True} | options)


@pytest.mark.filterwarnings("ignore:.*response to the parameters")
def test_a_black_box_with_many_numbers_has_honest_error_bars():
    """The truths are drawn from the prior, and each of the coarse slopes is off by 50%."""

    def linear(slopes):
        return lambda given: slopes @ list(given.values())

    scores = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        matrix, truth = random.normal(size=(40, 14)), random.normal(size=14)
        fine, coarse = map(linear, (matrix, matrix * random.normal(1, 0.5, matrix.shape)))
        priors, readings = {f"a{n}": mg.Normal(0, 1) for n in range(14)}, random.normal(matrix @ truth, 0.1)
        found = mg.calibrate(fine, readings, std=0.1, coarse=coarse, parameters=priors, members=20, seed=seed).summary
        scores += [
            (each["mean"] - true) / each["std"] for each, true in zip(found["parameters"].values(), truth, strict=True)
        ]
    assert 0.8 < np.mean(np.abs(scores) < 1.645) < 0.99


@pytest.mark.parametrize("seed", [1, 2])
def test_a_wide_prior_of_a_reaction_does_not_lose_the_way(seed):
    text = (
        "u_t = 0.002*u_xx + R(u) - v; v_t = 0.004*v_xx + 0.3*(u - v); initial: u = 0.8*sin(2*pi*x), v = 0.2*cos(4*pi*x)"
    )
    model, truth = mg.Equation(text, mg.Grid((0, 1), 24, periodic=True)), {"R": lambda u: 2 * (u - u**3)}
    twin = mg.Twin(model, None, truth=truth, sensors=np.arange(12) / 12, interval=0.2, end_time=4, std=0.005)
    summary = mg.calibrate(model, twin, parameters={"R": mg.Law((-1, 1), 0, 2)}, seed=seed).summary
    assert summary["iterations"] <= 10 and summary["laws"]["R"]["relative_error"] < 0.03


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_an_equation_goes_through_many_times_as_through_one_after_another(backend):
    text = "u_t = -div(u^2/2) + d*u_xx + sin(3*t); left: u = 1 + t; right: u_x = 0"
    model, times = mg.Equation(text, mg.Grid((0, 1), 12), backend=backend), np.array([0.1, 0.1, 0.2, 0.25])
    state, given = torch.full((2, 13), 1.1).double(), {"d": torch.tensor([[0.01], [0.05]]).double()}
    added = 0.01 * torch.cos(torch.arange(78.0)).view(3, 2, 13).double()
    found = model.advance_flat_through(state, given, times, added)
    for number in range(3):
        state = model.advance(state, given, *times[number : number + 2]) + added[number]
        assert_close(found[number], state, 1e-14)
