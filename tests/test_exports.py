"""Files as loggers, spreadsheets and OpenFOAM write them, and settings as people type them."""

import gzip
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mgenkf_torch import Grid, InputError
from mgenkf_torch.config.initial import initial_field
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.config.yaml_text import dump_yaml, parse_yaml
from mgenkf_torch.io.tables import read_field, read_observations, read_series, workbooks
from mgenkf_torch.io.text import read_text

NAN, DAY = np.nan, 86400
HEADER = "# Probe 0 (1 0 0)\n# Probe 1 (2 0 0)\n#  Probe 0 1\n#  Time\n"
LOST = "# Probe 0 (1 0 0)\n# Probe 1 (9 0 0)  # Not Found\n# Probe 2 (3 0 0)\n# Time\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def rows_of(source, **options):
    read = read_observations(source, std=1, **options)
    return np.c_[read.times, read.values]


@pytest.mark.parametrize(
    ("dates", "origin", "options", "times"),
    [
        (["3/12/21 23:00", "3/13/21 0:00"], "2021-03-13", {}, [-3600, 0]),
        (["20.03.21 00:00", "22.03.21 00:00"], "2021-03-20", {}, [0, 2 * DAY]),
        (["21-03-12", "21-03-13"], "2021-03-12", {}, [0, DAY]),
        (["21/12/20"], "2021-01-01", {}, [-11 * DAY]),
        (["31/12/99", "01/01/00"], "2000-01-01", {}, [-DAY, 0]),
        (["12-Mar-65 01:00", "13-Mar-65 01:00"], "1965-03-12", {}, [3600, DAY + 3600]),
        (["01/02/24"], "2024-01-01", {"day_first": True}, [31 * DAY]),
        (["1/13/21 1:00 PM"], "1970-01-01", {}, [1610542800]),
    ],
)
def test_two_digit_years(saved, dates, origin, options, times):
    path = saved("time,1\n" + "".join(f"{date},5\n" for date in dates))
    assert rows_of(path, time_origin=origin, **options)[:, 0].tolist() == times


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,1\n13/03/21,5\n", {"time_origin": "1970-01-01"}, "line 2: .*'13/03/21' may have the year first or last"),
        ("time,1\n3/4/21,5\n", {"time_origin": "2021-01-01"}, "line 2: .*'3/4/21' may have the day or the month"),
        ("time,1\n3/14/21,5\nsoon,6\n", {"time_origin": "2021-01-01"}, "line 3: .*'soon'"),
        ("time,1\n3/14/21,5\n", {}, "set time_origin"),
        ("station,time,a,b\nE,0,1,2\nW,1,3,4\n", {"columns": {"a": 1}}, r"line 3: .*'station' changes \(E, W\)"),
        ("time,sensor,value\n0,a,1\n1,a,2\n1,A,3\n", {"columns": {"a": 1}}, "line 4: .*repeated"),
        ("time,1\n0,1\nTotal,1\n1,2\n", {}, "line 3: .*'Total'"),
        ("time,1.50,1.500\n0,1,2\n", {"columns": {1.5: 1}}, "2 columns called"),
        (HEADER + "0 1 2\n" + HEADER.replace("(2", "(5") + "1 1 2\n", {}, r"line 6: .*probe 1 is at \[5"),
        (HEADER + "1 1 2\n2 1 2\n1 3 4\n", {}, "line 7: the clock goes back to 1"),
        (HEADER + "0 1 2\n" + HEADER + "1 1 x\n", {}, "line 10: .*'x' is not a number"),
        (gzip.compress(b"time,1\n0,1\n", mtime=0)[:-6], {}, "damaged gzip"),
        ("time,1\n0,1\n", {"sheet": "a"}, "sheet is for"),
    ],
)
def test_what_stays_ambiguous_is_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        rows_of(saved(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "station,time,1,2\nEast,0,1,2\nEAST,1,3,4\n",
        "time,station id,1,2\n0,107,1,2\n1,107,3,4\n",
        "time,1,2\n0,1,2\n1,3,4\nTotal,4,6\n",
        "time;1;2\n0,0;1;2\n1,0;3;4\n\nSumme:;4;6\nMittelwert;2,0;3,0\n",
        "sensor,x,time,value\na,1,0,1\ntotal,2,0,2\na,1,1,3\ntotal,2,1,4\nTotal,,,10\n",
        "time,sensor,x,value\n0,weir,1,1\n0,b,2,2\n1,WEIR,1,3\n1,B ,2,4\n",
        "time,sensor,x,value\n0,t,1,1\n0,T,2,2\n1,t,1,3\n1,T,2,4\n",
        gzip.compress("time,1,2\n0,1,2\n1,3,4\n".encode("utf-16"), mtime=0),
    ],
)
def test_stations_totals_letter_cases_and_gzip(saved, text):
    assert_array_equal(rows_of(saved(text)), [[0, 1, 2], [1, 3, 4]])


def test_a_column_called_gauge_may_hold_readings(saved):
    assert_array_equal(rows_of(saved("time,inlet,gauge\n0,1,0.5\n1,2,0.6\n"), columns={"inlet": 0}), [[0, 1], [1, 2]])


def test_a_totals_row_under_dates_is_noted(saved):
    path = saved("time,1\n2024-01-01T00:00:01,1\n2024-01-01T00:00:02,2\nTotal,3\n")
    read = read_observations(path, std=1, time_origin="2024-01-01")
    assert read.times.tolist() == [1, 2] and any("'Total' (line 4)" in note for note in read.notes)


def test_spellings_stay_apart_if_both_are_asked_for_or_read_together(saved):
    path = saved("time,sensor,value\n0,t,1\n1,T,2\n")
    assert_array_equal(rows_of(path, columns={"t": 0, "T": 1}), [[0, 1, NAN], [1, NAN, 2]])
    assert read_observations(path, columns={"T": 0}, std=1).names == ["T"]
    assert_array_equal(rows_of(saved("time,sensor,value\n0,t,1\n0,T,2\n"), columns={"T": 0}), [[0, 2]])


@pytest.mark.parametrize("text", ["time,52.91620,7\n0,1,2\n", "time,sensor,value\n0,52.91620,1\n0,7,2\n"])
def test_a_numeric_name_may_be_given_as_a_number(saved, text):
    read = read_observations(saved(text), columns={52.91620: 3}, std={52.91620: 0.5})
    assert (read.names, read.values.tolist(), read.std.tolist()) == (["52.91620"], [[1]], [[0.5]])


def test_unpacking_is_limited(saved, workbook, monkeypatch):
    with pytest.raises(InputError, match="unpacks to more than 1,000"):
        read_text(saved(gzip.compress(b"0" * 5000, mtime=0)), most_bytes=1000)
    for limit, message in (("MOST_CELLS", "more than 3 cells"), ("MOST_BYTES", "unpacks to more than 3")):
        monkeypatch.setattr(workbooks, limit, 3)
        with pytest.raises(InputError, match=message):
            rows_of(workbook(a=[["time", 1], [0, 1]]))


def test_workbooks(workbook):
    rows = [["Flume, run 2"], [], [None, "Time", 3.04, 9.44], [None, datetime(2024, 1, 1), 1.234, None]]
    rows += [[None, datetime(2024, 1, 1, 0, 0, 1, 500000), 1e-9, "2"], [None, "Total", "=SUM(C4:C5)", 2]]
    assert_array_equal(
        rows_of(workbook(notes=[["Read me"]], a=rows), time_origin="2024-01-01"), [[0, 1.234, NAN], [1.5, 1e-9, 2]]
    )
    path = workbook(
        split=[["date", "time", 1], [datetime(2024, 1, 2), time(0, 1), 5]],
        spans=[["time", 1], [timedelta(hours=25), 1.234], [timedelta(hours=26), "0,5"]],
        formulas=[["time", 1], [0, 1], [1, "=B2+1"]],
    )
    assert_array_equal(rows_of(path, sheet="Split", time_origin="2024-01-01"), [[DAY + 60, 5]])
    assert_array_equal(rows_of(path, sheet="spans", decimal=","), [[90000, 1.234], [93600, 0.5]])
    for sheet, message in ((None, "Set sheet to one of .*split, spans"), ("formulas", "line 3: .*not a number")):
        with pytest.raises(InputError, match=message):
            rows_of(path, sheet=sheet)


@pytest.mark.parametrize(
    ("text", "times", "values"),
    [
        (f"{HEADER}1 1 0\n2 2 0\n3 3 0\n{HEADER}2 5 0\n4 6 0\n", [1, 2, 4], [1, 5, 6]),
        (f"{HEADER}1 1 0\n2 2 0\n3 3 0\n1.5 5 0\n2.5 6 0\n", [1, 1.5, 2.5], [1, 5, 6]),
        (f"{HEADER}1 1 0\n2 2 0\n3 3 0\n{HEADER}2 2 0\n", [1, 2, 3], [1, 2, 3]),
        (f"{HEADER}10 3 0\n{HEADER}{HEADER}1 1 0\n2 2 0\n", [1, 2, 10], [1, 2, 3]),
    ],
)
def test_a_restart_replaces_what_it_overlaps(saved, text, times, values):
    assert_array_equal(rows_of(saved(text))[:, :2].T, [times, values])


def test_a_folder_of_restarts(saved, tmp_path):
    saved(HEADER + "1 1 1\n2 2 2\n3 9 9\n", "probes/0/p")
    saved(HEADER + "3 3 3\n11 9 9\n", "probes/2/p")
    saved(HEADER.replace("#  Probe", "# Probe 2 (4 0 0)\n#  Probe") + "11 4 4 7\n", "probes/10/p")
    saved(HEADER, "probes/11/p")
    read = read_observations(tmp_path / "probes", std=1, axes="x")
    assert_array_equal(np.c_[read.times, read.values], [[1, 1, 1, NAN], [2, 2, 2, NAN], [3, 3, 3, NAN], [11, 4, 4, 7]])
    assert read.sensors.positions.ravel().tolist() == [1, 2, 4]
    saved(HEADER + "1 (1 2 3) (4 5 6)\n", "probes/0/U")
    assert_array_equal(rows_of(tmp_path / "probes", value_column="U", component="y"), [[1, 2, 5]])
    for folder, message in ((tmp_path / "probes", "value_column to one of U, p"), (tmp_path, "is a directory")):
        with pytest.raises(InputError, match=message):
            rows_of(folder)


@pytest.mark.parametrize("row", ["0 5 -1e+300 7", "0 5 7", "0 (5 0 0) (7 0 0)", "0 (5 0 0) (0 0 0) (7 0 0)"])
def test_probes_that_were_not_found_are_left_out(saved, row):
    path = saved(f"{LOST}{row}\n")
    read = read_observations(path, std=1, axes="x", component=0)
    assert (read.names, read.values.tolist()) == (["0", "2"], [[5, 7]])
    assert read.sensors.positions.ravel().tolist() == [1, 3]
    assert_array_equal(rows_of(path, columns={1: 0, 2: 1}, component=0), [[0, NAN, 7]])


def test_a_row_is_a_profile(saved):
    grid, path = Grid((0, 1), 2), saved("time,0,0.5,1\n0,1,,3\n2,3,8,5\n4,5,8,7\n")
    assert_allclose([read_field(path, grid, time=time) for time in (0, 3)], [[1, 2, 3], [4, 8, 6]])
    for time_, message in ((None, "set time"), (5, "from 0 to 4, and no profile at 5")):
        with pytest.raises(InputError, match=message):
            read_field(path, grid, time=time_)
    config = load_config("burgers", {"initial": {"file": str(path)}, "start_time": 2})
    assert_allclose(initial_field(config, grid), [3, 8, 5])
    path = saved("when,top,bottom\n2024-01-01,1,3\n2024-01-02,5,7\n")
    read = {"columns": {"bottom": 1, "top": 0}, "time": "2024-01-02", "time_origin": "2024-01-01"}
    config = load_config("burgers", {"initial": {"file": str(path), "read": read}})
    assert_allclose(initial_field(config, grid), [5, 6, 7])
    long = pd.DataFrame({"time": [0, 0, 1, 1], "x": [0, 1, 0, 1], "h": [1, 3, 5, 7], "q": 0})
    assert_allclose(read_field(long, grid, column="h", default_time=1), [5, 6, 7])
    assert_allclose(read_field(long[:2], grid, column="h", default_time=9), [1, 2, 3])


def test_quoted_numbers_are_numbers_and_names_stay_names(saved):
    plain = {"members": 20, "observations.std": [1e-3], "equation.viscosity": 0.01, "grid.domain": [0, 10]}
    plain |= {"boundaries.left.mean": 1.5, "truth.amplitude": 0.2, "end_time": 2, "output.figures": False}
    quoted = {key: list(map(str, value)) if isinstance(value, list) else str(value) for key, value in plain.items()}
    assert load_config("burgers", quoted) == load_config("burgers", plain)
    names = {"observations.held_out": ["01", "2.50"], "observations.columns.52.91620": "3"}
    config = load_config("burgers", names | {"boundaries.left": {"type": "series", "column": 52.91620}})
    assert (config.observations.held_out, config.observations.columns) == (["01", "2.50"], {"52.91620": 3})
    series = read_series(saved("time,52.91620\n0,1\n1,3\n"), config.boundaries.left.column)
    assert series.values(np.array([0.5]), {}) == pytest.approx(2)
    with pytest.raises(InputError, match="end_time is '1,5'"):
        load_config("burgers", {"end_time": "1,5"})


def test_a_value_may_start_with_a_per_cent_sign():
    for text in ("%d/%m/%y %H:%M", "%Y", "%b %d, %Y", ",", "|"):
        assert parse_yaml(text, "--set") == text == parse_yaml(dump_yaml([text]), "file")[0]
    assert parse_yaml("%YAML 1.1\n---\nread: {time_format: %Y%m%d}", "file") == {"read": {"time_format": "%Y%m%d"}}


def test_start_and_end_may_be_dates():
    dates = {"start_time": "2024-01-01 00:01", "end_time": datetime(2024, 1, 2), "outer.start": "2024-01-01T01:00"}
    config = load_config("burgers", dates | {"read.time_origin": "2024-01-01"})
    assert (config.start_time, config.outer.start, config.end_time) == (60, 3600, DAY)
    for given, message in (
        ({}, "start_time is a date; set time_origin"),
        ({"read.time_origin": "2024-01-01T00:00Z"}, "time zone"),
        ({"start_time": "01/02/2024"}, "year first"),
    ):
        with pytest.raises(InputError, match=message):
            load_config("burgers", dates | given)
