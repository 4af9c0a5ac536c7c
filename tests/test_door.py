"""Outside values keep their meaning, and the user's code cannot change ours."""

import datetime

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_array_equal

import mgenkf_torch as mg
from mgenkf_torch.arrays import as_array
from mgenkf_torch.numerics.model import flat_field

NAN = np.nan
MASKED = np.ma.masked_equal([90, -9999], -9999)
DELTAS = pd.to_timedelta(["90s", None])
LINE = mg.Grid((0, 1), 4, periodic=True)


@pytest.mark.parametrize(
    "values",
    [
        MASKED,
        [90, np.ma.masked],
        [90, None],
        [torch.tensor(90.0, requires_grad=True), pd.NA],
        torch.tensor([90, NAN], dtype=torch.bfloat16),
        pd.Series([90, None], dtype="Int64"),
        DELTAS,
        list(DELTAS),
        xr.DataArray(DELTAS),
        np.array([90_000, "NaT"], dtype="m8[ms]"),
        np.ma.array(np.array([90, 1], dtype="m8[s]"), mask=[False, True]),
        [datetime.timedelta(minutes=1.5), None],
    ],
)
def test_gaps_become_nan_and_time_deltas_seconds(values):
    assert_array_equal(as_array(values), [90, NAN], strict=True)
    assert_array_equal(as_array([[values]]), [[[90, NAN]]], strict=True)


def test_a_netcdf_variable_keeps_its_mask(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2)
        variable = file.createVariable("level", "i2", "time", fill_value=-1)
        variable[:] = MASKED
        assert_array_equal([as_array(variable), as_array(variable[:])], [[90, NAN]] * 2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array(["2024-01-01"], dtype="M8[ns]"), "subtract the date"),
        (pd.date_range("2024-01-01", periods=2, tz="UTC"), "subtract the date"),
        ([datetime.date(2024, 1, 1)], "subtract the date"),
        ([1, 2j], "complex"),
        (torch.ones(2, dtype=torch.complex64), "complex"),
        ([[1, 2], [3]], "equal length"),
        ({"a": 1}, "not an array"),
    ],
)
def test_what_has_no_plain_value_is_refused(values, message):
    with pytest.raises(mg.InputError, match=message):
        as_array(values)


def test_observations_follow_dimension_names_and_masks():
    values = xr.DataArray([[1, 2], [3, NAN]], dims=("station", "Time"))
    read = mg.Observations(pd.to_timedelta([1, 2], "min"), values, [0.1, 0.2], std=values / 10)
    assert_array_equal(np.c_[read.times, read.values], [[60, 1, 3], [120, 2, NAN]])
    assert_array_equal(read.std[~np.isnan(read.values)], [0.1, 0.3, 0.2])
    by_time = mg.Observations([1, 2], values, [0.1, 0.2], std=xr.DataArray([5, 6], dims="time"))
    assert_array_equal(by_time.std, [[5, 5], [6, 6]])


@pytest.mark.parametrize("axes", ["xy", "yz", "xz"])
def test_a_field_follows_its_dimension_names_and_direction(axes):
    grid = mg.Grid([(0, 1), (0, 1)], 2, periodic=True, variables=2)
    plain = np.arange(24.0).reshape(3, 2, 2, 2)
    named = xr.DataArray(plain, {axes[1]: [0, 0.5]}, ("member", "variable", *axes))
    shuffled = named.isel({axes[1]: [1, 0]}).transpose(axes[1], "variable", "member", axes[0])
    assert_array_equal(flat_field(shuffled, grid), plain.reshape(3, 8))


def test_a_masked_or_complex_initial_state_is_refused():
    for initial, message in ((np.ma.masked_equal([1, 2, 3, 4], 2), "masked"), (lambda x: 1j * x, "complex")):
        with pytest.raises(mg.InputError, match=message):
            flat_field(initial, LINE)


def test_exchange_answers_in_the_order_it_was_given():
    grid = mg.Grid([(0, 1), (0, 1)], (2, 3), periodic=True)
    estimator, plain = mg.EnKF(mg.ExternalModel(grid), 0.0, members=2), np.arange(12.0).reshape(2, 2, 3)
    given = xr.DataArray(plain, dims=("member", "x", "y")).transpose("y", "member", "x")
    assert_array_equal(mg.exchange(estimator, np.timedelta64(1, "m"), given, None, [[0, 0]], std=1), given)
    assert_array_equal(estimator.ensemble, plain)
    assert estimator.time == 60


def test_functions_may_change_their_arguments_and_reuse_their_buffers():
    def careless(buffer):
        def advance(state, parameters, start, stop):
            parameters["a"] += 1
            state += parameters["a"]
            buffer[:] = state
            return buffer

        return advance

    for model in (mg.TorchModel(careless(torch.empty(2, 4)), LINE), mg.NumpyModel(careless(np.empty(4)), LINE)):
        state, a = torch.zeros(2, 4), torch.tensor([[1.0], [2.0]])
        first = model.advance(state, {"a": a}, 0, 1)
        model.advance(first, {"a": a}, 1, 2)
        assert first[:, 0].tolist() == [2, 3] and a.tolist() == [[1], [2]] and not state.any()
    square = mg.Grid([(0, 1), (0, 1)], 2, periodic=True)
    assert flat_field(lambda x, y: x.add_(y), square).tolist() == [0, 0.5, 0.5, 1]
