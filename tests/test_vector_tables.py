"""Long tables with a column for each component."""

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mgenkf_torch as mg
from mgenkf_torch.numerics.space import Variable
from mgenkf_torch.runs.check import check

NAN = np.nan
PROBES = "time,sensor,x,y,u (m/s),V [m/s]\n0,b,1,0,3,4\n0,a,0,1,1,2\n1,a,0,1,5,\n1,b,1,0,,8\n"
FLOW = "time,sensor,x,y,p,u,v,force_x\n0,a,0,0,,1,2,\n0,body,1,1,,,,4\n0,tap,1,0,3,,,\n"
LIKE = torch.zeros(1, dtype=torch.float64)


class NamedGrid(mg.Grid):
    def __init__(self, *names):
        super().__init__([(0, 1), (0, 1)], 2, variables=len(names))
        self.layout = tuple(Variable(name, tuple(self.axes)) for name in names)


def variables_read(observations, grid):
    return observations.sensors.on(grid)(torch.from_numpy(grid.entry_variables).double()).tolist()


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "flow.csv").write_text(text)
        return mg.read_observations(tmp_path / "flow.csv", **options)

    return read


def test_each_component_is_a_sensor(read, tmp_path, capsys):
    probes = read(PROBES, std=0.1)
    assert probes.names == ["a.u", "a.v", "b.u", "b.v"]
    assert_array_equal(probes.values, [[1, 2, 3, 4], [5, NAN, NAN, 8]])
    assert_array_equal(probes.sensors.positions, [[0, 1], [0, 1], [1, 0], [1, 0]])
    assert probes.sensors.variables.tolist() == [0, 1, 0, 1]
    assert_allclose(variables_read(probes, mg.Grid([(0, 1), (0, 1)], 2, variables=2)), [0, 1, 0, 1])
    assert_allclose(variables_read(probes, NamedGrid("p", "u", "v")), [1, 2, 1, 2])
    check(str(tmp_path / "flow.csv"), {})
    assert "b.v" in capsys.readouterr().out


def test_a_piv_series_loses_its_empty_points(read):
    piv = read("time,x,y,z,w,v,u,vorticity\n0,0,0,0,3,2,1,9\n0,1,0,0,NaN,NaN,NaN,9\n", std=1)
    assert piv.names == ["0 0 0.u", "0 0 0.v", "0 0 0.w"] and piv.values.tolist() == [[1, 2, 3]]
    assert "These columns are not read: vorticity." in piv.notes
    field = np.arange(4.0).reshape(2, 1, 2)
    dataset = xr.Dataset({"u": (("time", "y", "x"), field), "v": (("time", "y", "x"), -field)})
    piv = mg.read_observations(dataset.assign_coords(time=[0, 1], y=[5], x=[0, 1]), std=1)
    assert piv.values.tolist() == [[0, 0, 1, -1], [2, -2, 3, -3]]


def test_pressure_and_force_are_named_variables(read):
    flow = read(FLOW, std=1)
    assert flow.names == ["a.u", "a.v", "tap.p", "body.force_x"]
    assert flow.sensors.variables.tolist() == ["u", "v", "p", "force_x"]
    assert read(FLOW, std=1, value_column=["v"]).sensors.variables.tolist() == ["v"]
    assert read(FLOW, std=1, value_column=["u", "v"]).sensors.variables.tolist() == [0, 1]
    reordered = read(FLOW, std=1, columns=dict.fromkeys(["body", "a.v", "tap", "a.u"]))
    assert reordered.fingerprint(0) == flow.fingerprint(0) != read(FLOW.replace("_x", "_y"), std=1).fingerprint(0)
    first, second = (next(each.readings(-1, LIKE))[0].values for each in (flow, reordered))
    assert torch.equal(first, second)


def test_a_plain_name_stands_for_all_components(read):
    probes = read(PROBES, std={"u": 1, "v": 2, "B": 3, "b.v": 4})
    assert probes.std[0].tolist() == [1, 2, 3, 4]
    assert probes.holding_out(["b"]).held_out.names == ["b.u", "b.v"]
    assert probes.holding_out(["b.u"]).names == ["a.u", "a.v", "b.v"]
    chosen = read(PROBES, std=1, columns={"b": [0.5, 0.5], "a.v": None})
    assert chosen.names == ["b.u", "b.v", "a.v"] and chosen.values[0].tolist() == [3, 4, 2]
    assert_array_equal(chosen.sensors.positions, [[0.5, 0.5], [0.5, 0.5], [0, 1]])


@pytest.mark.parametrize(
    ("header", "cells", "std"),
    [("v_std,u_std (m/s)", "0.2,0.1", [0.1, 0.2]), ("std", "0.3", [0.3, 0.3]), ("std,sigma_v", "0.3,0.2", [0.3, 0.2])],
)
def test_errors_come_from_the_file(read, header, cells, std):
    text = f"time,x,y,u,v,{header}\n0,0,0,1,2,{cells}\n"
    assert read(text).std.tolist() == [std]
    assert read(text, std=5, error_column=False).std.tolist() == [[5, 5]]


def test_tables_with_one_column_of_readings_keep_their_meaning(read):
    picked = read(PROBES, std=1, value_column="v")
    assert picked.names == ["a", "b"] and picked.sensors.variables.tolist() == [0, 0]
    taps = read("time,sensor,x,y,p\n0,a,0,0,1\n0,b,1,0,2\n", std=1).holding_out(["a"])
    assert_allclose(variables_read(taps, mg.Grid([(0, 1), (0, 1)], 2, variables=2)), [0])
    assert_allclose(variables_read(taps, NamedGrid("u", "v", "p")), [2])
    wide = read("time,x,y,u,v\n0,1,2,3,4\n", std=1, columns={"x": 0, "u": 1, "v": 2})
    assert wide.names == ["x", "u", "v"] and wide.values.tolist() == [[1, 3, 4]]
    assert read("time,x,u,v,value\n0,1,2,3,4\n", std=1).values.tolist() == [[4]]


def test_a_series_is_one_component(read, tmp_path):
    read(PROBES, std=1)
    assert mg.read_series(tmp_path / "flow.csv", "a.u").values(np.array([0.5]), {}) == 3
    with pytest.raises(mg.InputError, match=r"choose from a\.u, a\.v"):
        mg.read_series(tmp_path / "flow.csv", "a")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PROBES + "1,b,1,0,,9\n", {}, r"line 6: .*another value of 'V \[m/s\]'"),
        (PROBES, {"columns": {"a.w": None}}, "no readings of 'a.w'"),
        (PROBES, {"columns": {"a": None, "a.u": None}}, "used twice"),
        (PROBES, {"std": {"u": 1}}, "no entry for a.v, b.v"),
        (PROBES, {"value_column": ["u", "x"]}, "not distinct components"),
        ("time,x,y,u,U,v\n0,0,0,1,2,3\n", {}, "not distinct components"),
        ("time,x,y,v,u\n0,0,0,1,2\n", {"std": [1, 2]}, "no clear order"),
        ("time,x,y,u,v,u_std\n0,0,0,1,2,3\n", {}, "'v_std'"),
        ("time,x,y,u,v,flag\n0,0,0,1,2,1\n", {}, "may mark invalid vectors"),
        ("time,x,y,u,T\n0,0,0,1,2\n", {}, "which column holds the readings"),
    ],
)
def test_what_is_unclear_is_refused(read, text, options, message):
    with pytest.raises(mg.InputError, match=message):
        read(text, **{"std": 1} | options)


def test_listed_columns_are_the_models_variables_of_those_names(read):
    table, grid = "time,sensor,x,y,T (K),u\n0,a,0,1,300,1\n0,b,1,0,310,2\n", NamedGrid("u", "v", "T")
    both = read(table, std={"T": 0.5, "u": 0.1}, value_column=["T", "u"])
    assert both.names == ["a.u", "a.T", "b.u", "b.T"] and both.holding_out(["a"]).names == ["b.u", "b.T"]
    assert both.sensors.numbers_on(grid).tolist() == [0, 2, 0, 2]
    assert_array_equal(both.values, [[1, 300, 2, 310]])
    one = read(table, std=1, value_column=["T"], columns={"b.T": None})
    assert one.sensors.numbers_on(grid).tolist() == [2] and one.values.tolist() == [[310]]
