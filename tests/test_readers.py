"""Every form of a table gives the right values, and every ambiguous one a message."""

import numpy as np
import pandas as pd
import pytest
import readers
import xarray as xr
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mgenkf_torch as mg
from mgenkf_torch import Grid, InputError
from mgenkf_torch.io.tables import read_field, read_observations, read_series
from mgenkf_torch.io.text import read_text

NAN = np.nan
PROBES = "# Probe 0 (1 2 3)\n# Probe 1 (4 5 6)\n#  Probe 0 1\n#  Time\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def test_every_form_gives_the_same_readings(tmp_path):
    wide = pd.DataFrame({"time": [0.1, 0.13, 2.0], "a": [1.5, -2e-3, 3.0], "b": [0.25, 1234.5, 6.0]})
    for form, source, names, options in readers.forms(wide, {"a": 1.0, "b": 2.5}, tmp_path):
        read = read_observations(source, columns=dict(zip(names, (1, 2.5), strict=True)), std=1, **options)
        assert_allclose(np.c_[read.times, read.values], wide, rtol=1e-15, err_msg=form)
        assert read_series(source, names[1], **options).values(np.array([0.13]), {}) == pytest.approx(1234.5), form


@pytest.mark.parametrize(
    ("text", "options", "times", "values"),
    [
        ("time,a\n0,1\n1,NaN\n2,2\n", {}, [0, 1, 2], [1, NAN, 2]),
        ("time,a\n0,-9999.0\n1,ERR\n2,0\n3,5\n", {"missing": [-9999, "err", 0]}, [0, 1, 2, 3], [NAN, NAN, NAN, 5]),
        ("a,time\n#N/A,0\n2,1\n", {}, [0, 1], [NAN, 2]),
        ("time;a\n0;1,234\n", {"decimal": ","}, [0], [1.234]),
        ("time;a\n0;1,234\n", {"decimal": "."}, [0], [1234]),
        ("time;a\n0;1,234\n1;0,5\n2;1.234,5\n", {}, [0, 1, 2], [1.234, 0.5, 1234.5]),
        ('time,a\n"0,5","1,25"\n', {}, [0.5], [1.25]),
        ("time a\n0,5 1,25\n", {}, [0.5], [1.25]),
        ("time a\n0 1.0d-3\n1 1.5-100\n2 −2\n", {}, [0, 1, 2], [1e-3, 1.5e-100, -2]),
        ("Time (s)  A [m]\n0 1 # start\n1 2\n", {}, [0, 1], [1, 2]),
        ("time,a,\n0,1,\n1,2\n2,3,,\n", {}, [0, 1, 2], [1, 2, 3]),
        ("time,a\n0,1\ntime,a\n1,2\n", {}, [0, 1], [1, 2]),
        ("time,a\n0,1\n0,\n0,1\n", {}, [0], [1]),
        (",time,a\n0,5,1\n1,6,2\n", {}, [5, 6], [1, 2]),
        ("Rate,20\nt,a\n0,1\n1,2\n", {}, [0, 1], [1, 2]),
        ('time,a,remark\n0,1,"wet,\ncold"\n1,2,\n', {}, [0, 1], [1, 2]),
        ("time,a\n00:01:00.5,1\n", {}, [60.5], [1]),
        ("date,time,a\n2024-01-02,00:00:01,1\n", {"time_origin": "2024-01-01"}, [86401], [1]),
        ("time,a\n02/01/2024,1\n", {"time_origin": "2024-01-01", "day_first": True}, [86400], [1]),
        ("time,a\n01/02/2024,1\n01/13/2024 1:00 PM,2\n", {"time_origin": "2024-01-02"}, [0, 997200], [1, 2]),
        ("time,a\n2 Jan 2024,1\n", {"time_origin": "2024-01-01"}, [86400], [1]),
        ("time,a\n20240102,1\n", {"time_origin": "2024-01-01", "time_format": "%Y%m%d"}, [86400], [1]),
        (
            "time,a\n2024-03-31T01:59+01:00,1\n2024-03-31T03:00+02:00,2\n",
            {"time_origin": "2024-03-31T00:59Z"},
            [0, 60],
            [1, 2],
        ),
    ],
)
def test_a_column_is_read(saved, text, options, times, values):
    read = read_observations(saved(text), columns={"a": 0}, std=1, **options)
    assert_allclose(np.c_[read.times, read.values], np.c_[times, values], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,a\n0,1\n\n# note\n0,2\n", {}, r"line 5: the time of line 2 is repeated.*2, not 1"),
        ("time,sensor,value\n0,a,1\n0,b,1\n0,a,2\n", {}, "line 4: the time and sensor of line 2"),
        ("time,sensor,x,value\n0,a,1,1\n1,a,2,1\n", {}, "line 3: .*another position"),
        ("time;a\n0;1,234\n", {}, "line 2: .*'1,234' may be.*set decimal"),
        ("time;a\n0;987\n1;1.234\n", {}, "line 3: .*'1.234' may be"),
        ("time;a\n0;0,5\n1;0.5\n", {}, "line 3: .*decimal mark"),
        ("time,a\n0,oops\n1,2\n2,3\n", {}, "line 2: .*'oops' is not a number"),
        ("time,a\noops,5\n1,2\n2,3\n", {}, "line 2: .*'oops' is not a number"),
        ("time,a\n0,1\n1,#DIV/0!\n", {}, "line 3: .*not a number"),
        ("time,a\n0,True\n1,False\n", {}, "line 2: .*not a number"),
        ("time,a\n0,1\n1,inf\n", {}, "line 3: .*infinite"),
        ("time,a\n0,1\n,2\n", {}, "line 3: .*no time"),
        ("time,a,b\n0,1,2\n1,2", {}, "line 3: 2 cells, not 3"),
        ("time a b\n0 1 2\n1 2\n2 3 4\n", {}, "line 3: 2 cells, not 3"),
        ("time,a\n0,1\n1,2,5\n2,3\n", {}, "line 3: 3 cells, not 2"),
        ("time,a\n0,1,5\n1,2,5\n", {}, "line 2: 3 cells, not 2"),
        ('time,a,b\n0,1,2\n1,"2,3\n2,3,4\n', {}, "line 3: .*quotation"),
        ("time,a,a\n0,1,2\n", {}, "line 1: two columns are called 'a'"),
        ("time,a\n01/02/2024,1\n", {"time_origin": "2024-01-01"}, "line 2: .*set day_first"),
        ("time,a\n13/02/2024,1\n02/13/2024,1\n", {"time_origin": "2024-01-01"}, "line 2: .*month above 12"),
        ("time,a\n01/02/24,1\n", {"time_origin": "2024-01-01"}, "line 2: .*time_format"),
        ("time,a\n20240101,1\n20240102,1\n", {}, "line 2: .*may be a date"),
        ("time,a\n2024-01-02,1\n", {}, "line 2: .*set time_origin.*2024-01-02T00:00:00"),
        ("time,a\n2024-01-02T10:00Z,1\n", {"time_origin": "2024-01-01"}, "time zone"),
        ("time,a\n2024-01-02T10:00Z,1\n2024-01-02T11:00,1\n", {"time_origin": "2024-01-01"}, "line 3: .*zone"),
        ("time,a\n23:59:59,1\n00:00:00,2\n", {}, "line 3: .*next day"),
        ("time,a\n45356.5,1\n", {"time_origin": "2024-01-01"}, "line 2: .*is no date"),
        ("# Größe\ntime,a\n0,1\n# ".encode() + b"\xe4", {}, "line 4: not valid utf-8"),
        ("sensor,time,value\n#1,0,1\na,0,2\n", {}, "line 2: .*comment or a sensor's name"),
        ('time a b\n0 1 "x\n1 2 3 "y\n2 3 4\n', {}, "line 3: 4 cells"),
        (PROBES + "NaN NaN NaN\n", {}, "no data"),
        ("step,a\n0,1\n", {}, "Set time_column"),
        ("time,b\n0,1\n", {}, "no column 'a'; choose from time, b"),
        ("time,a,a_std\n0,1,2\n", {}, "has its own errors"),
        ("time,a\n0,1\n", {"component": 0}, "component is for OpenFOAM"),
        ("time,a\n", {}, "no rows"),
        ("", {}, "no data"),
        (b"PK\x03\x04\x00\x00\x08", {}, "binary"),
        (b"\x89HDF\r\n\x1a\n cut", {}, "NetCDF"),
        (PROBES + "0 (1 2 3) (4 5 6)\n", {}, "set component"),
        (PROBES + "0 (1 2 3) (4 5 6)\n1 (1 2 3) (4 5 6", {"component": 0}, "line 6: .*cut short"),
    ],
)
def test_what_is_ambiguous_is_refused_in_one_line(saved, text, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read_observations(saved(text), columns={"a": 0}, std=1, **options)
    assert "table.csv" in str(caught.value) and "\n" not in str(caught.value)


def test_faults_far_beyond_the_sample_are_found(saved):
    text = "time,a,b\n" + "".join(f"{time},1,\n" for time in range(500))
    for row, message in (("500,x,1", "not a number"), ("500,1", "2 cells"), ("500,1,2,3", "4 cells")):
        with pytest.raises(InputError, match=f"line 502: .*{message}"):
            read_series(saved(text + row), "a")


@pytest.mark.parametrize("cell", ["2024-01-02T00:00:00Z", "2024-13-01T00:00:00", "2024", "now", "5.5", ""])
def test_a_faulty_date_far_beyond_the_sample_is_found(saved, cell):
    text = "time,a\n" + "".join(f"2024-01-01T00:00:{second:02},1\n" for second in range(60))
    with pytest.raises(InputError, match="line 62: "):
        read_series(saved(f"{text}{cell},1\n"), "a", time_origin="2024-01-01")


def test_sensors_come_and_go_with_their_own_errors(saved):
    path = saved("t,x,y,value,std\n2,5,1,30,.3\n0.1,5,0,10,.1\n0.1,4,0,20,.2\n3,4,0,,\n")
    read = read_observations(path)
    assert_array_equal(read.sensors.positions, [[4, 0], [5, 0], [5, 1]])
    assert_array_equal(read.values, [[20, 10, NAN], [NAN, NAN, 30], [NAN] * 3])
    assert_array_equal(read.std[~np.isnan(read.values)], [0.2, 0.1, 0.3])
    with pytest.raises(InputError, match="no clear order"):
        read_observations(path, std=[1, 2, 3], error_column=False)


def test_positions_and_errors_of_a_wide_table(saved):
    read = read_observations(saved("time,3.04,9.44,remark\n0,1,2,fine\n"), std={9.44: 0.2, "3.04": 0.1})
    assert_array_equal([read.sensors.positions[:, 0], read.std[0]], [[3.04, 9.44], [0.1, 0.2]])
    read = read_observations(saved("time,x,y,y_std,x_std\n0,1,2,.2,.1\n"), columns={"x": [0, 1], "y": [2, 3]})
    assert_array_equal([read.values[0], read.std[0]], [[1, 2], [0.1, 0.2]])
    with pytest.raises(InputError, match="no position for 1, 2"):
        read_observations(np.array([[0.0, 1, 2]]), std=1)
    with pytest.raises(InputError, match="unknown option 'sep'"):
        read_observations(np.array([[0.0, 1, 2]]), sep=",")


def test_components_of_probes_become_variables(saved):
    path = saved(PROBES + "0.5 (10 20 30) (-1e+300 -1e+300 -1e+300)\n")
    read = read_observations(path, std=1, axes=["x", "z"], component=["z", "x"])
    assert_array_equal(read.values, [[30, NAN, 10, NAN]])
    assert_array_equal(read.sensors.positions, [[1, 3], [4, 6]] * 2)
    assert_array_equal(read.sensors.variables, [0, 0, 1, 1])
    old = read_observations(saved("# x 1 4\n# y 2 5\n# z 3 6\n# Time\n0 7 8\n"), std=1, axes="y")
    assert_array_equal([old.sensors.positions[:, 0], old.values[0]], [[2, 5], [7, 8]])


def test_netcdf_keeps_its_order_fill_values_and_errors(tmp_path):
    level = ("time", "x"), np.float32([[1, -999.9], [NAN, 4]])
    times = pd.to_datetime(["2024-01-01 00:01", "2024-01-01 00:02"])
    dataset = xr.Dataset({"level": level, "error": ("x", [0.1, 0.2])}, {"time": times, "x": [5.0, 2.0]})
    dataset.to_netcdf(tmp_path / "a.nc", encoding={"level": {"_FillValue": -1}})
    read = read_observations(tmp_path / "a.nc", time_origin="2024-01-01", missing=-999.9)
    assert_array_equal(np.c_[read.times, read.values], [[60, 1, NAN], [120, NAN, 4]])
    assert_array_equal([read.sensors.positions[:, 0], read.std.diagonal()], [[5, 2], [0.1, 0.2]])


def test_a_long_table_too_sparse_to_hold_is_refused():
    steps = np.arange(20_000.0)
    with pytest.raises(InputError, match="20,000 times and 20,000 sensors"):
        read_observations(pd.DataFrame({"time": steps, "x": steps, "value": 1.0}), std=1)


def test_fields(saved):
    assert_allclose(read_field(saved("x;u\n1;2,5\n0;0,5\n"), Grid((0, 1), 4)), [0.5, 1, 1.5, 2, 2.5])
    assert_allclose(read_field(np.array([[0, 1], [0.5, 3]]), Grid((0, 1), 4, periodic=True)), [1, 2, 3, 2])
    grid = Grid([(0, 1), (0, 2)], (2, 3), variables=2)
    x, y = np.array([0, 1, 0, 1, 0.3]), np.array([0, 0, 2, 2, 0.7])
    table = pd.DataFrame({"y": y, "x": x, "v": -x, "u": x + 3 * y})
    expected = np.reshape([grid.points @ [1, 3], -grid.points[:, 0]], grid.shape)
    for source in (table, table[:4], table[:4].set_index(["y", "x"]).to_xarray()):
        assert_allclose(read_field(source, grid, column=["u", "v"]), expected, atol=1e-14)
    for source in (table[:2], table[1:]):
        with pytest.raises(InputError, match="does not cover"):
            read_field(source, grid, column=["u", "v"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "utf-32-be", "cp1252"])
def test_text_in_any_encoding(saved, encoding):
    assert read_text(saved("Höhe: 3 °C\r\nb\r".encode(encoding)))[0] == "Höhe: 3 °C\nb\n"


def test_files_that_cannot_be_text(saved, tmp_path):
    for path, message in ((tmp_path / "none", "does not exist"), (tmp_path, "directory"), (saved("1234"), "too large")):
        with pytest.raises(InputError, match=message):
            read_text(path, most_bytes=3)


@st.composite
def tables(draw):
    ticks = draw(st.lists(st.integers(0, 10**6), min_size=1, max_size=8, unique=True))
    cell = st.floats(-1e9, 1e9).map(lambda value: round(value, 7)) | st.just(NAN)
    rows = [[tick / 64, *draw(st.lists(cell, min_size=3, max_size=3))] for tick in ticks]
    return pd.DataFrame([*rows, [-0.5, 1, 2, 3]], columns=["time", "a", "b", "c"])


@given(
    tables(),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-16", "utf-32-le", "cp1252"]),
    st.sampled_from(["", "Größe 1, run 2\n\n", "# 1 2 3 4\n"]),
    st.permutations("abc"),
)
def test_any_dialect_in_any_order(saved, table, dialect, encoding, title, order):
    text = table[[*order, "time"]].to_csv(index=False, sep=dialect[0], decimal=dialect[1], na_rep="NaN")
    read = read_observations(saved((title + text).encode(encoding)), columns={"a": 1, "b": 2, "c": 3}, std=1)
    assert_allclose(np.c_[read.times, read.values], table.sort_values("time"), rtol=1e-15)


@given(tables(), st.integers(0, 99))
def test_a_missing_reading_equals_an_absent_row_and_inputs_stay_unchanged(table, seed):
    table = table.dropna(subset=list("abc"), how="all")
    long = readers.long_form(table, {"a": 1, "b": 2, "c": 3}).sample(frac=1, random_state=seed)
    for source in (long, long.dropna(), long.fillna(-1e30)):
        before = source.copy()
        read = read_observations(source, std=1, missing=[-1e30])
        assert_array_equal(np.c_[read.times, read.values], table.sort_values("time"))
        assert source.equals(before)


@given(st.lists(st.text('0159.,;- \t"#:/eD()x', max_size=12), max_size=6), st.sampled_from(["", "time,x\n", PROBES]))
def test_garbage_gives_readings_or_a_message(saved, lines, header):
    try:
        read_observations(saved(header + "\n".join(lines)), std=1)
    except InputError as error:
        assert "\n" not in str(error)


def test_the_wave_speed_from_blanked_and_irregular_readings(outside_data, saved):
    table = readers.thinned(pd.read_csv(outside_data / "wave-flume" / "Dingemans.csv"), seed=0)
    assert readers.wave_speed(saved(table.to_csv(index=False))) == pytest.approx(2.616, rel=0.03)


@pytest.mark.parametrize("times", [("00:00+02:00", "01:00"), ("00:00", "01:00Z")])
def test_a_time_without_a_zone_among_zoned_ones_is_refused(times, tmp_path):
    (path := tmp_path / "zones.csv").write_text("time,a\n" + "".join(f"2024-01-01 {each},1\n" for each in times))
    with pytest.raises(mg.InputError, match="differ in having a zone"):
        mg.read_series(path, "a", time_origin="2024-01-01 00:00Z")
