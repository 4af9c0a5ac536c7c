"""A law that is only a factor of other unknowns has its level held."""

import numpy as np
import pytest
import torch
from helpers import assert_close

import mgenkf_torch as mg

pytestmark = pytest.mark.filterwarnings("ignore")
TIMES, PLACES = np.linspace(0, 1, 9)[:, None], np.linspace(0, 1, 7)
TRUTH = (0.3 + 1.4 * TIMES) * (2 - PLACES**2)


def calibrated(function, priors):
    return mg.calibrate(function, np.random.default_rng(0).normal(TRUTH, 0.02).ravel(), std=0.02, parameters=priors)


def held(result):
    return [name for name, entry in result.summary["laws"].items() if entry.get("level_held")]


@pytest.mark.parametrize("form", ["legendre", "neural"])
def test_a_product_of_two_laws_settles_and_its_members_stay_on_the_ridge(form, tmp_path):
    def product(p):
        return (p["T"](TIMES) * p["G"](PLACES)).ravel()

    priors = {"G": mg.Law((0, 1), 1, 1, length=1), "T": mg.Law((0, 1), 1, 1, length=0.7, positive=True, form=form)}
    result = calibrated(product, priors)
    assert held(result) == ["T"] and result.summary["iterations"] < 10 and "level_held" not in priors["T"].settings
    predicted = mg.predict(result, product, members=100).dataset
    assert abs(predicted["predicted_mean"].values - TRUTH.ravel()).max() < 0.04
    assert predicted["predicted_std"].max() < 0.02
    result.law("T").save(tmp_path / "T.safetensors")
    prior = mg.load_law(tmp_path / "T.safetensors").as_prior()
    members = prior.members("T", torch.eye(prior.width, dtype=torch.float64))(torch.linspace(0, 1, 9).double())
    assert_close(members.log().mean(-1), np.full(prior.width, -np.log(2) / 2))


@pytest.mark.parametrize(
    ("function", "fixed", "expected"),
    [
        (lambda p: p["T"](TIMES) * (p["a"] - p["b"] * PLACES**2), None, ["T"]),
        (lambda p: p["T"](TIMES) * (p["a"] - p["b"] * PLACES**2), {0: 0.3}, []),
        (lambda p: p["T"](TIMES) * (2 - p["b"] * PLACES**2) + 0.01 * p["a"], None, []),
        # As in a steady state, where the readings see a ratio and another case would see more.
        (lambda p: p["T"](TIMES) / p["a"] * (2 - p["b"] / p["b"] * PLACES**2), None, []),
    ],
)
def test_only_a_free_factor_is_held(function, fixed, expected):
    priors = {"T": mg.Law((0, 1), 1, 0.5, length=1, fixed=fixed), "a": mg.Normal(2, 0.2), "b": mg.Normal(1, 0.1)}
    assert held(calibrated(lambda p: function(p).ravel(), priors)) == expected
