"""NetCDF's invalid values, times and axis names mean the same in readers, constructors and training snapshots."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mgenkf_torch as mg

NAN = np.nan
PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}


@pytest.mark.parametrize(
    ("kind", "attributes", "stored", "expected"),
    [
        ("f4", {"valid_range": [0, 0.1]}, [0, 0.1, 0.2], [0, 0.1, NAN, NAN]),
        ("f8", {"valid_min": 0.0}, [-1, 0, 5], [NAN, 0, 5, NAN]),
        ("f4", {"scale_factor": 0.5}, [2, 4, 6], [1, 2, 3, NAN]),
        ("i4", {}, [1, 2, 3], [1, 2, 3, NAN]),
        ("u2", {"valid_max": 2}, [1, 2, 3], [1, 2, NAN, NAN]),
        ("i2", PACKED, [-32766, 0, 100], [-54.51, 273.15, 274.15, NAN]),
        ("i2", PACKED | {"valid_range": [-100, 100]}, [-100, 100, 101], [272.15, 274.15, NAN, NAN]),
        ("i2", PACKED | {"valid_range": [273.15, 274.15]}, [0, 100, 101], [273.15, 274.15, NAN, NAN]),
        ("i2", {"scale_factor": -0.5, "valid_max": 4}, [2, 4, 6], [-1, -2, NAN, NAN]),
        ("i2", {"_Unsigned": "true", "valid_max": np.int16(-3)}, [1, -3, -2, -1], [1, 65533, NAN, NAN]),
    ],
)
def test_invalid_and_unwritten_entries_are_missing(tmp_path, kind, attributes, stored, expected):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 4)
        file.createVariable("time", "i4", ("time",))[:] = range(4)
        variable = file.createVariable("h", kind, ("time",))
        variable[: len(stored)] = stored
        variable.setncatts(attributes)
    opened = [xr.load_dataset(path, mask_and_scale=decoded) for decoded in (True, False)]
    reads = [mg.read_observations(source, columns={"h": 0}, std=1) for source in (path, *opened)]
    for read in (*reads, *(mg.Observations(each.time, each.h, [0.0], std=1) for each in opened)):
        assert_allclose(read.values[:, 0], expected, rtol=1e-6)


def test_stored_time_deltas_are_seconds_and_plain_units_stay(tmp_path):
    for times, expected in (
        (pd.to_timedelta([500, 1500], "ms"), [0.5, 1.5]),
        (("time", [1, 2], {"units": "h"}), [1, 2]),
    ):
        xr.Dataset({"h": (("x", "time"), [[1, 2]])}, {"time": times, "x": [3]}).to_netcdf(tmp_path / "a.nc")
        assert mg.read_observations(tmp_path / "a.nc", std=1).times.tolist() == expected


def read(data, grid, folder, parameters=(), **options):
    data.to_netcdf(folder / "runs.nc")
    return mg.FineRunData.from_netcdf(folder / "runs.nc", grid, list(parameters), horizon=2, **options)


@pytest.mark.parametrize("flow", [False, True])
def test_snapshots_go_by_their_names(tmp_path, flow):
    domain, field = [(0, 1), (0, 2)], np.random.default_rng(0).integers(-9, 9, (2, 8, 2, 8, 8))
    grid = mg.StaggeredGrid(domain, 8) if flow else mg.Grid(domain, 8, periodic=True, variables=2)
    x, y = grid.centres if flow else grid.axes
    expected = mg.FineRunData(range(8), field.astype(float), grid, horizon=2).states
    axes = {"time": range(8), "variable": ["u", "v"], "x": x, "y": y}
    plain = xr.Dataset({"fine_state": (("run", *axes), field), "nu": ("run", [1, 2])}, axes)
    turned = plain.transpose("time", "y", "x", "run", "variable").isel(y=slice(None, None, -1), variable=[1, 0])
    for data in (turned, turned.rename(x="x_fine", y="y_fine"), turned.rename(x="X", y="Z", variable="component")):
        got = read(data, grid, tmp_path, ["nu"])
        assert torch.equal(got.states, expected) and got.parameters["nu"].tolist() == [1, 2]
        assert torch.equal(mg.FineRunData(data.time, data.fine_state, grid, horizon=2).states, expected)
    with pytest.raises(mg.InputError, match=r"runs\.nc: 'x' is not evenly spaced"):
        read(plain.assign_coords(x=x + 0.3), grid, tmp_path)
    if flow:
        with pytest.raises(mg.InputError, match="hold p, u; call"):
            read(plain.assign_coords(variable=["p", "u"]), grid, tmp_path)


def test_the_times_and_gaps_of_snapshots(tmp_path):
    grid, steps = mg.Grid((0, 1), 4), np.arange(8)
    data = xr.Dataset({"fine_state": (("time", "x"), np.ones((8, 5))), "nu": NAN})
    hours = ("time", steps + 1, {"units": "hours since 2020-01-02"})
    for times, origin, expected in (
        (hours, None, 3600 * (steps + 1)),
        (hours, "2020-01-01", 3600 * (steps + 25)),
        (pd.date_range("2020-01-01 00:01", periods=8, freq="500ms"), "2020-01-01", 60 + steps / 2),
        (pd.to_timedelta(steps, "min"), None, 60 * steps),
    ):
        assert_array_equal(read(data.assign_coords(time=times), grid, tmp_path, time_origin=origin).times, expected)
    with pytest.raises(mg.InputError, match="months since"):
        read(data.assign_coords(time=("time", steps, {"units": "months since 2020-01-01"})), grid, tmp_path)
    with pytest.raises(mg.InputError, match="'nu' is missing"):
        read(data.assign_coords(time=steps), grid, tmp_path, ["nu"])
    data.fine_state.attrs["valid_max"] = 0.5
    with pytest.raises(mg.InputError, match="is masked"):
        read(data.assign_coords(time=steps), grid, tmp_path)
