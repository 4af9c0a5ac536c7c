"""One plan serves Python and files, and every switch acts on it."""

import dataclasses
import inspect
import itertools

import numpy as np
import pytest
import torch
from helpers import assert_close, stepped
from hypothesis import given, settings, strategies as st

import mgenkf_torch as mg
from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config

PLACES, TIMES = [0.15, 0.3, 0.45, 0.7], 0.05 * np.arange(1, 7)
VALUES = 0.3 * np.sin(7 * TIMES[:, None] - 3 * np.array(PLACES))
PRIOR = {"mean": 0.1, "std": 0.02, "lower": 0.02}
INLET = {"type": "inlet", "mean": 0, "waves": [{"amplitude": 1, "frequency": 1}]}

# For each setting, the ways to state it: as keys of a file, and as arguments.
OUTER = {
    "members": [({"members": count}, {"members": count}) for count in (3, 12)],
    "analysis": [
        ({"outer.analysis": name}, {"analysis": kind()})
        for name, kind in {"stochastic": mg.Stochastic, "denkf": mg.DEnKF, "etkf": mg.ETKF, "letkf": mg.LETKF}.items()
    ],
    "localisation": [({"outer.localisation": 0.3}, {"localisation": mg.Localisation(0.3)})],
    "inflation": [
        ({"outer.inflation": own}, {"inflation": mg.Inflation(**own)})
        for own in ({}, {"factor": 1.05, "adaptive": True}, {"relaxation": 0.5, "additive": 0.01})
    ],
    "adaptation": [
        ({"outer.adaptation": own}, {"adaptation": mg.Adaptation(**own)})
        for own in ({}, {"fade": False}, {"noise": False, "sensor_std": False})
    ],
    "reforecast": [({"outer.reforecast": on}, {"reforecast": on}) for on in (False, True)],
    "screening": [({"outer.gross_error": 2.0}, {"gross_error": 2.0})],
    "cadence": [({"outer.every": 2, "outer.lag": 1}, {"every": 2, "lag": 1})],
}
MULTIGRID = {
    "bias": [({"outer.bias": name}, {"bias": name}) for name in ("subtract", "widen", "recentre", "ignore")],
    "parts": [
        ({"outer.model_error": own}, {"model_error": mg.ModelError(**own)})
        for own in ({"subtract": False}, {"fade": True}, {"anchor": False, "recentre": True})
    ],
}


def stated(ways):
    return st.fixed_dictionaries({}, optional={name: st.sampled_from(each) for name, each in ways.items()})


def line_models(periodic):
    ends = {} if periodic else {"left": mg.Inlet(0, [mg.Sinusoid(1)]), "right": mg.Fixed(0)}
    scheme = mg.diffusion("kappa", **ends)
    return [mg.StencilModel(scheme, mg.Grid((0, 1), cells, periodic=periodic)) for cells in (32, 8)]


def assert_same_run(estimator, from_file, readings):
    for ours, theirs in zip(estimator.assimilating(readings), from_file.assimilating(readings), strict=True):
        for name in ("ensemble", "theta", "fine", "psi", "state_variance", "parameter_bias"):
            torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), rtol=0, atol=0)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "readings.csv"
    np.savetxt(path, np.c_[TIMES, VALUES], delimiter=",", header=",".join(["time", *map(str, PLACES)]), comments="")
    return str(path)


@pytest.mark.filterwarnings("ignore:.*has no effect")
@settings(max_examples=40)
@given(
    st.sampled_from(["mgenkf", "enkf", "fine-enkf"]), st.booleans(), stated(OUTER), stated(MULTIGRID), st.integers(0, 9)
)
@torch.no_grad()
def test_python_and_a_file_give_the_same_numbers(table, kind, periodic, outer, multigrid, seed):
    ways = [*outer.values(), *(multigrid.values() if kind == "mgenkf" else ())]
    keys, arguments = ({name: value for way in ways for name, value in way[side].items()} for side in (0, 1))
    experiment = {
        "equation": {"name": "diffusion", "diffusivity": "kappa"},
        "grid": {"domain": [0, 1], "fine_cells": 32, "coarse_cells": 8, "periodic": periodic},
        "boundaries": None if periodic else {"left": INLET, "right": {"type": "fixed", "value": 0}},
        "initial": {"std": 0.1, "length": 0.2},
        "parameters": {"kappa": PRIOR},
        "observations": {"file": table, "std": 0.05},
    }
    from_file, readings = build([load_config(experiment, keys | {"filter": kind, "seed": seed})])
    fine, coarse = line_models(periodic)
    arguments |= {"parameters": {"kappa": mg.Parameter(**PRIOR)}, "initial_std": 0.1, "initial_length": 0.2}
    if kind == "mgenkf":
        estimator = mg.MGEnKF(fine, coarse, 0.0, auto=True, seed=seed, **arguments)
    else:
        estimator = mg.DualEnKF(coarse if kind == "enkf" else fine, 0.0, auto=True, seed=seed, **arguments)
    assert_same_run(estimator, from_file, readings)


@torch.no_grad()
def test_python_and_a_file_give_the_same_flow():
    experiment = {
        "equation": {"name": "navier-stokes", "viscosity": "nu"},
        "grid": {"domain": [[0, 1], [0, 1]], "periodic": True, "fine_cells": 16, "coarse_cells": 8},
        "initial": {"std": 0.3, "length": 0.2},
        "parameters": {"nu": {"mean": 0.01, "std": 0.002}},
        "truth": {"nu": 0.01},
        "twin": {"interval": 0.1, "random": 5, "initial_std": 0.3},
        "observations": {"std": 0.05},
        "end_time": 0.5,
    }
    from_file, twin = build([load_config(experiment)])
    fine, coarse = (mg.NavierStokes(mg.StaggeredGrid([(0, 1), (0, 1)], cells), viscosity="nu") for cells in (16, 8))
    prior = {"nu": mg.Parameter(0.01, 0.002)}
    estimator = mg.MGEnKF(fine, coarse, 0.0, initial_std=0.3, initial_length=0.2, parameters=prior, auto=True)
    assert (estimator.members, estimator.reforecast) == (64, False)
    assert_same_run(estimator, from_file, twin)


def test_a_program_gets_few_members_and_one_forecast():
    program = mg.NumpyModel(lambda state, *_: state, mg.Grid((0, 1), 4))
    program.runs_programs = True
    plan = mg.DualEnKF(program, 0.0, auto=True).plan
    assert (plan.members, plan.reforecast) == (32, False)


def planned(**arguments):
    fine, coarse = line_models(False)
    estimator = mg.MGEnKF(fine, coarse, 0.0, parameters={"kappa": mg.Parameter(**PRIOR)}, **{"auto": True} | arguments)
    estimator.check_source(mg.Observations(TIMES, VALUES, PLACES, std=0.05))
    return estimator


# What is in the plan's printed form if the switch is on, and only then.
SWITCHES = {
    ("adaptation", "noise"): "ModelNoise",
    ("adaptation", "sensor_std"): "scales_std=True",
    ("adaptation", "fade"): "Fading",
    ("adaptation", "error_bars"): "GridError",
    ("model_error", "subtract"): "innovation of the fine run",
    ("model_error", "recentre"): "Recentring",
    ("model_error", "anchor"): "Anchor",
    ("model_error", "widen"): "Widening",
    ("model_error", "fade"): "Fading",
    ("inflation", "adaptive"): "adaptive=True",
    ("inflation", "rescue"): "rescue=True",
}
KINDS = {"adaptation": mg.Adaptation, "model_error": mg.ModelError, "inflation": mg.Inflation}


def test_the_table_of_switches_is_complete():
    fields = [(name, each) for name, kind in KINDS.items() for each in dataclasses.fields(kind)]
    switches = {(name, each.name) for name, each in fields if "bool" in str(each.type)}
    assert switches == {*SWITCHES, ("model_error", "discount")}
    arguments = [
        each for kind in (mg.EnKF, mg.DualEnKF, mg.MGEnKF) for each in inspect.signature(kind).parameters.values()
    ]
    assert {each.name for each in arguments if "bool" in str(each.annotation)} == {"auto", "reforecast"}


@pytest.mark.parametrize(
    ("bias", "auto"), [("auto", True), *itertools.product(["subtract", "widen", "recentre", "ignore"], [False, True])]
)
def test_each_switch_changes_its_own_part_of_the_plan_and_no_other(bias, auto):
    for (section, name), sign in SWITCHES.items():
        on, off = (
            str(planned(auto=auto, bias=bias, **{section: KINDS[section](**{name: value})}).plan)
            for value in (True, False)
        )
        assert sign in on and sign not in off, (section, name)
        for other in set(SWITCHES.values()) - {sign}:
            assert (other in on) == (other in off), (section, name, other)


@pytest.mark.parametrize(
    ("arguments", "sign"),
    [
        ({"reforecast": False}, "reforecast   False"),
        ({"auto": False}, "Stochastic"),
        ({"analysis": mg.ETKF(rotate=True)}, "Rotation"),
        ({"analysis": mg.Stochastic(sampled_covariance=True)}, "sampled_covariance=True"),
        ({"lag": 2}, "Smoother(lag=2)"),
        ({"gross_error": 4}, "Screening(limit=4)"),
        ({"inflation": mg.Inflation(relaxation=0.5)}, "Relaxation(share=0.5)"),
        ({"inflation": mg.Inflation(additive=0.1)}, "AdditiveNoise"),
        ({"inflation": mg.Inflation(parameter_factor=1.1)}, "ParameterFactor"),
    ],
)
def test_the_other_settings_show_in_the_plan(arguments, sign):
    assert sign in str(planned(**arguments).plan) and sign not in str(planned().plan)


def test_the_discount_acts_on_the_widening_or_is_refused():
    assert "discount=True" in str(planned().plan)
    assert "discount=False" in str(planned(model_error=mg.ModelError(discount=False)).plan)
    with pytest.raises(mg.InputError, match="switch widen on too"):
        planned(bias="recentre", model_error=mg.ModelError(discount=True))


@dataclasses.dataclass
class Counting(mg.Stage):
    """Lifts the members by the number of analyses so far."""

    def after_analysis(self, cycle):
        self.memory["count"] = self.memory.get("count", 0) + 1
        cycle.ensemble = cycle.ensemble + self.memory["count"]


def still(**arguments):
    return mg.EnKF(mg.TorchModel(lambda state, *_: state, mg.Grid((0, 1), 4)), 0.0, members=4, **arguments)


def test_a_stage_of_ones_own_acts_and_is_remembered():
    readings, stage = mg.Observations(TIMES, VALUES, PLACES, std=0.05), Counting()
    first, second = still(stages=[stage]), still(stages=[stage])
    stepped(first, mg.Observations(TIMES[:3], VALUES[:3], PLACES, std=0.05))
    second.load_state_dict(first.state_dict())
    assert_close(stepped(second, readings)[-1].ensemble, torch.full((4, 5), 21.0, dtype=torch.float64))
    assert "Counting" in str(second.plan) and first.stages["Counting"].memory == {"count": 3}
    with pytest.raises(mg.InputError, match="had no stage Counting"):
        first.load_state_dict(still().state_dict())
    with pytest.raises(mg.InputError, match="a list of objects of a subclass of Stage"):
        still(stages=[Counting])


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"after_analyses": lambda *_: None}, "Faulty never acts"),
        ({"after_cycle": lambda _, cycle: cycle.ensemble}, "Faulty.after_cycle returned a value"),
        ({"after_cycle": lambda _, cycle: setattr(cycle, "ensemble", cycle.ensemble[:1])}, r"of shape \(4, 5\)"),
        ({"after_analysis": lambda _, cycle: setattr(cycle, "ensemble", cycle.ensemble / 0)}, "NaN or infinity in ens"),
    ],
)
def test_a_mistake_in_a_stage_is_named(methods, message):
    with pytest.raises(mg.InputError, match=message):
        stepped(still(stages=[type("Faulty", (mg.Stage,), methods)()]), mg.Observations(TIMES, VALUES, PLACES, std=1))


def test_a_file_names_its_own_stages():
    overrides = {"outer.stages": [f"{__name__}:Counting"], "members": 4, "end_time": 1, "output.average_from": 0}
    assert "Counting" in build([load_config("lorenz96", overrides)])[0].stages
