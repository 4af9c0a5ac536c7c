"""Updates that keep bounds and totals, and those that change only the parameters."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, randn
from hypothesis import given, strategies as st

import mgenkf_torch as mg
from mgenkf_torch.external.foam.variables import traits_of
from mgenkf_torch.numerics.bounds import StateBounds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WATER = mg.Variable("water", lower=0, upper=1, conserved=True)


@given(
    st.integers(0, 999),
    st.sampled_from([(0, 1), (0, math.inf), (-math.inf, 1), (-math.inf, math.inf)]),
    st.floats(0.02, 0.98),
)
def test_a_state_is_brought_within_its_bounds_at_the_given_total(seed, ends, share):
    volumes = np.random.default_rng(seed).uniform(0.1, 3, 30)
    mesh = mg.Mesh(
        np.arange(30.0), [mg.Variable("a", lower=ends[0], upper=ends[1], conserved=True), "b"], volumes=volumes
    )
    state, bounded = randn(4, 60, seed=seed), StateBounds(mesh, None)
    mended = bounded(state, torch.full((4, 1), share * volumes.sum(), dtype=torch.float64))
    assert ends[0] <= mended[:, :30].min() and mended[:, :30].max() <= ends[1]
    assert_close(mended[:, :30] @ torch.tensor(volumes), torch.full((4,), share * volumes.sum(), dtype=torch.float64))
    assert torch.equal(mended[:, 30:], state[:, 30:])
    assert_close(bounded(mended), mended)


def test_what_clipping_takes_goes_to_the_interface_and_not_into_the_air():
    bounded = StateBounds(mg.Grid((0, 1), 6, periodic=True, variables=[WATER]), None)
    assert_close(
        bounded(torch.tensor([1.2, 1, 0.5, 0, 0, -0.1]).double()), torch.tensor([1, 1, 0.6, 0, 0, 0]).double(), 1e-6
    )


def test_the_nodes_of_a_grid_integrate_by_the_trapezoidal_rule():
    grid = mg.Grid([(0, 2), (0, 3)], (4, 6), periodic=(False, True))
    assert grid.site_volumes @ (1 + grid.points[:, 0]) == pytest.approx(12)


def carried(cells, variables):
    """Upwind transport round a ring, which keeps bounds and totals exactly."""

    def advance(state, given, start, stop):
        steps = math.ceil((stop - start) * cells * 2 - 1e-9)
        for _ in range(steps):
            state = state + given["speed"].clamp(0, 2) * (stop - start) / steps * cells * (state.roll(1, -1) - state)
        return state

    return mg.TorchModel(advance, mg.Grid((0, 1), cells, periodic=True, variables=variables))


def slug(x):
    return ((x > 0.2) & (x < 0.45)).double()


def twin_of(model, first=slug, speed=1.0, **options):
    sensors = mg.Sensors(np.linspace(0.03, 0.97, 12))
    return mg.Twin(
        model, first, sensors=sensors, interval=0.05, end_time=1, std=0.02, truth={"speed": speed}, **options
    )


SPEED = {"speed": mg.Parameter(0.8, 0.2, lower=0.1, upper=1.9)}


@pytest.mark.parametrize(
    "options",
    [
        {"auto": True},
        {"localisation": mg.Localisation(0.1), "inflation": mg.Inflation(factor=1.2, additive=0.05), "lag": 2},
        {"bias": "recentre", "inflation": mg.Inflation(relaxation=0.5), "analysis": mg.ETKF(rotate=True)},
        {"bias": "subtract", "initial_std": 0.2, "seed": [1, 2]},
    ],
)
def test_every_update_keeps_the_water_and_its_bounds(options, either_path):
    fine, coarse = carried(80, [WATER]), carried(20, [WATER])
    estimator = mg.MGEnKF(fine, coarse, slug, parameters=SPEED, members=12, **options)
    # Sampling the slug gives each grid its own amount.
    amounts = [float(slug(torch.tensor(each.grid.axes[0])).mean()) for each in (fine, coarse)]
    for cycle in estimator.assimilating(twin_of(carried(160, [WATER]), seed=estimator.seed)):
        for _, members, run in [(0, cycle.ensemble, cycle.fine), *cycle.past]:
            assert min(members.min(), run.min()) >= 0 and max(members.max(), run.max()) <= 1
            assert_close(run.mean(-1), torch.full_like(run[..., 0], amounts[0]))
            assert any((members.mean(-1) - each).abs().amax(-1).min() < 1e-9 for each in amounts)
    assert (estimator.parameters["speed"].mean(-1) - 1).abs().max() < 0.1


def test_a_total_in_which_the_members_differ_is_estimated():
    model, x = carried(40, [WATER]), torch.arange(40).double() / 40
    members = torch.linspace(0.3, 0.9, 20).double()[:, None] * slug(x)
    given = {"parameters": {"speed": mg.Parameter(1.0, 0.0)}, "members": 20, "localisation": mg.Localisation(0.1)}
    estimator = mg.EnKF(model, members, **given)
    mg.assimilate(estimator, twin_of(model, lambda x: 0.8 * slug(x)))
    assert float(estimator.ensemble.mean()) == pytest.approx(0.8 * float(slug(x).mean()), rel=0.02)


def test_the_shares_of_a_mixture_stay_positive_and_sum_to_one():
    model = carried(20, [mg.Variable(name, mixture="gas") for name in ("fuel", "air", "ash")])

    def first(x):
        return torch.stack([slug(x), 1 - slug(x), 0 * x])

    estimator = mg.EnKF(model, first, parameters=SPEED, members=12, inflation=mg.Inflation(additive=0.1))
    for _ in estimator.assimilating(twin_of(model, first)):
        assert estimator.ensemble.min() >= 0
        assert_close(estimator.ensemble.sum(-2), torch.ones(12, 20).double())


def test_a_delicate_variable_gets_no_noise():
    def still(state, given, start, stop):
        return state

    model = mg.TorchModel(still, mg.Grid((0, 1), 10, variables=["u", mg.Variable("alpha", delicate=True)]))
    source = mg.Observations(np.arange(1.0, 41), np.arange(40.0), [0.5], std=0.1)
    assert not mg.EnKF(model, 0.0, initial_std=[1, 0], auto=True).plan.adaptation.noise
    estimator = mg.EnKF(model, 0.0, initial_std=[1, 0], members=10, adaptation=mg.Adaptation())
    assert mg.assimilate(estimator, source).summary["noise_level"] > 0
    assert not estimator.ensemble[:, 1].any()


SHARP = [mg.Variable("water", lower=0, upper=1, conserved=True, delicate=True)]


def rerunning(fine=None, **options):
    given = {"parameters": SPEED, "members": 12} | options
    return mg.MGEnKF(fine or carried(80, SHARP), carried(20, SHARP), slug, **given)


def test_reruns_give_a_run_of_the_model_itself_and_say_so():
    estimator = rerunning()
    result = mg.assimilate(estimator, twin_of(carried(80, SHARP)))
    assert "only the parameters, as an update of water" in result.summary["update"] and "water" in str(estimator.plan)
    speed, used = result.summary["parameters"]["speed"], estimator.state_dict()["reruns"]["best"]["theta"]
    assert speed["error"] < min(0.01, 3 * speed["std"]) and result.summary["reruns_kept"] > 0
    state = slug(torch.arange(80).double() / 80)[None]
    for cycle in range(20):
        state = estimator.fine_model.advance(state, {"speed": used}, 0.05 * cycle, 0.05 * (cycle + 1))
    assert_close(estimator.fine, state[0])
    assert result.summary["skill"]["rows"][0]["estimate"] < 0.1 * result.summary["skill"]["rows"][0]["left_alone"]


@pytest.mark.parametrize("covariance", [np.diag([0.01, 0.04, 0.01]), 0.01 * (np.eye(3) + 1)])
def test_reruns_of_a_linear_model_give_the_exact_posterior(covariance):
    grid, places, times = mg.Grid((0, 1), 4), np.array([0.0, 0.5, 1.0]), np.arange(1.0, 7)
    x = torch.tensor(grid.axes[0])
    model = mg.TorchModel(
        lambda state, given, start, stop: state + (given["a"] + given["b"] * x) * (stop - start), grid
    )
    slopes = np.stack([np.outer(times, places**0), np.outer(times, places)], -1)
    values = slopes @ [1.3, -0.4] + np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 6)
    priors = {"a": mg.Parameter(1, 0.5), "b": mg.Parameter(0, 0.2)}
    estimator = mg.EnKF(
        model,
        0.0,
        parameters=priors,
        members=8,
        update="parameters",
        adaptation=mg.Adaptation(noise=False, fade=False, sensor_std=False),
    )
    prior = np.cov(torch.stack(list(estimator.parameters.values())))
    mg.assimilate(estimator, mg.Observations(times, values, places, covariance=covariance))
    weighted = np.linalg.inv(covariance) @ slopes
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.einsum("tsp,tsq->pq", slopes, weighted))
    mean = posterior @ (np.linalg.solve(prior, [1, 0]) + np.einsum("tsp,ts->p", weighted, values))
    found = torch.stack(list(estimator.parameters.values())).numpy()
    assert found.mean(1) == pytest.approx(mean, abs=1e-8) and np.cov(found) == pytest.approx(posterior, rel=1e-6)


def test_a_coarse_model_that_misleads_leaves_the_fine_run_alone():
    backwards = mg.TorchModel(
        lambda state, given, *span: carried(20, SHARP).advance(state, {"speed": 1.6 - given["speed"]}, *span),
        carried(20, SHARP).grid,
    )
    result = mg.assimilate(
        mg.MGEnKF(carried(80, SHARP), backwards, slug, parameters=SPEED, members=12), twin_of(carried(80, SHARP))
    )
    row, speed = result.summary["skill"]["rows"][0], result.summary["parameters"]["speed"]
    assert row["estimate"] == pytest.approx(row["left_alone"]) and not result.summary["reruns_kept"]
    assert speed["error"] < 3 * speed["std"]


@pytest.mark.parametrize("reruns", [1, 4])
def test_reruns_keep_to_their_budget(reruns):
    calls, model = [], carried(80, SHARP)
    counted = mg.TorchModel(lambda *given: calls.append(1) or model.advance(*given), model.grid)
    mg.assimilate(rerunning(counted, reruns=reruns), twin_of(carried(400, SHARP), speed=1.3), baseline="none")
    assert 20 < len(calls) <= 20 * (1 + reruns)


def test_a_rerun_or_a_member_that_blows_up_is_dropped():
    def fragile(cells, fails):
        model = carried(cells, SHARP)

        def advance(state, given, start, stop):
            return model.advance(state, given, start, stop).masked_fill(fails(given["speed"], start), torch.nan)

        return mg.TorchModel(advance, model.grid)

    fine = fragile(80, lambda speed, start: speed > 0.95)
    coarse = fragile(20, lambda speed, start: (speed == speed.min()) & (abs(start - 0.3) < 0.01))
    result = mg.assimilate(mg.MGEnKF(fine, coarse, slug, parameters=SPEED, members=12), twin_of(carried(80, SHARP)))
    assert result.summary["replaced_members"] == 1 and result.summary["skill"]["verdict"] == "better"
    assert np.isfinite(result.dataset["fine_state"]).all()


def test_reruns_resume_and_run_in_a_batch_as_alone(tmp_path):
    def twin(seed):
        return twin_of(carried(160, SHARP), seed=seed)

    whole, batch, resumed = rerunning(seed=4), rerunning(seed=[3, 4]), rerunning(seed=4)
    mg.assimilate(whole, twin(4))
    mg.assimilate(rerunning(seed=4), twin(4), end_time=0.12, out=tmp_path)
    mg.assimilate(resumed, twin(4), out=tmp_path, resume=True)
    assert torch.equal(resumed.fine, whole.fine) and torch.equal(resumed.ensemble, whole.ensemble)
    list(batch.assimilating(twin([3, 4])))
    assert_close(batch.fine[1], whole.fine, 1e-8)
    with pytest.raises(mg.InputError, match="same update"):
        rerunning(seed=4, update="state", bias="ignore").load_state_dict(whole.state_dict())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inflation": mg.Inflation(factor=1.1)}, "it has inflation"),
        ({"lag": 2}, "it has lag"),
        ({"parameters": {"speed": mg.Parameter(1, 0.1, walk=0.01)}}, "walk"),
        ({"adaptation": mg.Adaptation()}, "adaptive noise"),
        ({"analysis": mg.DEnKF()}, "ETKF"),
    ],
)
def test_a_setting_that_acts_on_the_state_keeps_its_update_or_is_refused(options, cause):
    assert rerunning(**options).plan.update == "state"
    with pytest.raises(mg.InputError, match=cause):
        rerunning(update="parameters", **options)


def test_an_unknown_first_state_is_updated():
    assert rerunning(initial_std=0.1).plan.update == "state"
    with pytest.raises(mg.InputError, match="reruns are made where"):
        rerunning(initial_std=0.1, reruns=2)


def test_a_cases_fields_declare_what_their_physics_asks(tmp_path):
    def traits(state, **fields):
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        for name, (value, dimensions) in fields.items():
            text = f"FoamFile {{ class volScalarField; }} dimensions [{dimensions}]; internalField uniform {value};"
            (folder / name).write_text(text)
        return traits_of(folder, state, 3, incompressible=False)

    none, kelvin = "0 0 0 0 0 0 0", "0 0 0 1 0 0 0"
    gas = {"O2": (0.23, none), "N2": (0.77, none), "T": (300, kelvin), "p": (1e5, "1 -1 -2 0 0 0 0")}
    found = traits(list(gas), **gas)
    assert found["O2"]["mixture"] == found["N2"]["mixture"] and found["T"] == {"lower": 0, "delicate": True}
    assert "mixture" not in (part := traits(["O2", "T"], **gas))["O2"] and part["O2"]["upper"] == 1
    assert traits(["p"], p=gas["p"]) == {"p": {"delicate": True}}
    found = traits(["alpha.water", "s"], **{"alpha.water": (0.4, none), "s": (0.6, none)})
    assert found == {"alpha.water": {"lower": 0, "upper": 1, "conserved": True, "delicate": True}, "s": {}}


def test_members_that_are_redrawn_leave_the_estimate_with_the_best_run():
    model = carried(20, SHARP)

    def advance(state, given, start, stop):
        return model.advance(state, given, start, stop).masked_fill((given["speed"] < 0.7) & (start > 0.12), torch.nan)

    estimator = mg.MGEnKF(carried(80, SHARP), mg.TorchModel(advance, model.grid), slug, parameters=SPEED, members=12)
    summary = mg.assimilate(estimator, twin_of(carried(80, SHARP))).summary
    assert summary["replaced_members"] > 2 and summary["parameters"]["speed"]["error"] < 0.01


def test_reruns_can_reject_a_wild_reading():
    twin = twin_of(carried(80, SHARP))
    values = torch.cat([reading.values for reading, _ in twin.readings(0, torch.zeros(0).double())])
    values[0, 3] = 50
    source = mg.Observations(0.05 * np.arange(1, 21), values, twin.sensors, std=0.02)
    summary = mg.assimilate(rerunning(gross_error=20), source).summary
    assert summary["rejected_readings"] == 1 and abs(summary["parameters"]["speed"]["mean"] - 1) < 0.01


def test_phases_keep_both_their_sum_and_their_totals():
    grid = mg.Grid((0, 1), 40, periodic=True, variables=[mg.Variable(n, mixture="m", conserved=True) for n in "abc"])
    x, bounded = torch.tensor(grid.axes[0]), StateBounds(grid, None)
    state = torch.cat([slug(x), slug(x - 0.3), 1 - slug(x) - slug(x - 0.3)])
    mended = bounded(state + 0.1 * randn(5, 120), bounded.totals(state))
    assert_close(mended.reshape(5, 3, 40).sum(1), torch.ones(5, 40).double())
    assert_close(bounded.totals(mended), bounded.totals(state).expand(5, 3), 1e-6)


def test_a_spin_up_adds_what_the_parameters_give_only_once():
    def filled(cells):
        model = carried(cells, [WATER])
        model.first_state_parameters = ["level"]
        model.prepared = lambda state, given, time: state + given["level"]
        return model

    priors = SPEED | {"level": mg.Parameter(0.3, 0.01)}
    estimator = mg.MGEnKF(filled(40), filled(20), 0.0, parameters=priors, members=6, spin_up=0.2, start=9.0)
    next(estimator.assimilating(twin_of(carried(40, [WATER]))))
    assert float(estimator.fine.mean()) == pytest.approx(0.3)
