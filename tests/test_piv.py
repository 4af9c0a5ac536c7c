"""PIV frames as their programs export them."""

import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgenkf_torch as mg
from mgenkf_torch.runs.check import check

NAN = np.nan
DAVIS = '#DaVis 8.1.6 2D-vector 32 2 2 "position" "mm" "position" "mm" "velocity" "m/s"\n'
DAVIS += "1\t4\t0,5\t-0\n2\t4\t0\t-0\n1\t3\t1,5\t2\n2\t3\t3\t4\n"
TSI = 'TITLE="E:\\zone 1\\a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA T="2" '
TSI += "ZONE I=2, J=2, F=POINT\n1.0, 4.0, 0.5, 0.0, 1\n2.0, 4.0, 9.0, 9.0, -3\n1.0, 3.0, 1.5, 2.0, 1\n2, 3, 3, 4, 1\n"
ZONE = 'ZONE T="Frame 0"\n STRANDID=1, SOLUTIONTIME=0\n I=2, J=2, K=1, ZONETYPE=Ordered\n DATAPACKING=POINT\n'
ZONE += ".1 .4 0 500 0 0 1\n.2 .4 0 9 9 0 0\n.1 .3 0 1500 2000 0 1\n.2 .3 0 3000 4000 0 1\n"
TECPLOT = 'TITLE = "B1"\nVARIABLES = "x [cm]"\n"y [cm]"\n"z [cm]"\n'
TECPLOT += '"Vx [mm/s]", "Vy [mm/s]", "Vz [mm/s]", "isValid"\n' + ZONE
ROWS = "10 40 1 0 0\n20 40 9 9 1\n10 30 3 -4 0\n20 30 6 -8 0\n"
OPENPIV = "# x y u v flags\n" + ROWS
PLAIN = "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s]\n1;4;0,5;0\n2;4;7;NaN\n1;3;1,5;2\n2;3;3;4\n"
PIXELS = {"length_unit": 1e-4, "velocity_unit": 0.5, "flip": ["v"]}
NAMED = PIXELS | {"frame_columns": ["x", "y", "u", "v", "invalid"]}


@pytest.fixture
def read(tmp_path):
    def read(files, /, **options):
        """Text is one file, and a mapping a folder."""
        for name, text in ({"frame": files} if isinstance(files, str) else files).items():
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return mg.read_observations(tmp_path / "frame" if isinstance(files, str) else tmp_path, **{"std": 1} | options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (DAVIS, {}),
        (
            DAVIS.replace('"mm"', '"pixel"').replace("m/s", "pixel"),
            {"length_unit": "mm", "velocity_unit": 1, "flip": []},
        ),
        (TSI, {"length_unit": "mm"}),
        (re.sub(r"(\d)\.(\d)", r"\1,\2", TSI), {}),
        (TECPLOT, {}),
        (OPENPIV, PIXELS),
        (ROWS, NAMED),
        (PLAIN, {}),
        (PLAIN.replace("NaN", "-999"), {"missing": [-999]}),
    ],
)
def test_every_export_gives_the_same_vectors(read, text, options, encoding):
    frame = read(text.replace("\n", "\r\n"), **options)
    folder = read({"B7.txt": text.encode(encoding)}, **options)
    for each in (frame, folder):
        assert each.times.tolist() == [0] and each.sensors.variables.tolist() == [0, 1] * 3
        assert_allclose(each.sensors.positions[::2], [[1e-3, 3e-3], [1e-3, 4e-3], [2e-3, 3e-3]])
        assert_allclose(each.values, [[1.5, 2, 0.5, 0, 3, 4]])


def test_frames_come_in_numeric_order_and_a_lost_one_leaves_a_gap(read, tmp_path, capsys):
    files = {f"run2_{number}.txt": DAVIS.replace("1,5", f"{number},5") for number in (9, 10, 12)}
    files |= {"README": "A jet.", "run2_8.txt.gz": gzip.compress(DAVIS.replace("1,5\t2", "0\t0").encode())}
    frames = read(files, frame_rate=10)
    assert_allclose(frames.times, [0, 0.1, 0.2, 0.4])
    assert_array_equal(frames.values[:, 0], [NAN, 9.5, 10.5, 12.5])
    check(str(tmp_path), {"frame_rate": 10})
    assert "Invalid vectors: 5 of 16" in capsys.readouterr().out
    assert len(read({"B1.vc7": b"\0"}, frame_rate=10, files="run*.txt").times) == 3


def test_times_come_from_the_files(read):
    assert read(TECPLOT + ZONE.replace("TIME=0", "TIME=2.5e-1")).times.tolist() == [0, 0.25]
    files = {f"t{time}.dat": TECPLOT.replace("TIME=0", f"TIME={time}") for time in (0.5, 0.25)}
    assert read(files).times.tolist() == [0.25, 0.5]
    timed = {f"c{n}.csv": f"t [ms],x [m],y [m],u [m/s],v [m/s]\n{n},0,0,1,2\n{n},0,1,1,2\n" for n in (3, 5)}
    assert_allclose(read(timed, files="c*").times, [0.003, 0.005])


def test_errors_and_a_third_component_are_converted_too(read):
    stereo = "x (mm),y (mm),u (mm/s),v (mm/s),w (mm/s),std\n0,0,1,2,3,4\n1,0,1,2,3,4\n"
    frame = read(stereo, std=None, flip=["y", "v"])
    assert_allclose(frame.values[0, :3], [1e-3, -2e-3, 3e-3])
    assert_allclose(frame.std, 4e-3)
    assert read(stereo, std=None, value_column=["u", "v"]).names == ["0 0.u", "0 0.v", "0.001 0.u", "0.001 0.v"]


def test_a_region_keeps_the_vectors_inside_it(read):
    assert read(DAVIS, region=[[0, 0.001], [0.003, 1]]).values.tolist() == [[1.5, 2, 0.5, 0]]


def test_a_frame_starts_a_flow_and_a_plain_grid_keeps_a_plain_tables_units(tmp_path):
    rows = [f"{x},{y},{'nan' if x + y < 2 else 1},{x}" for x in range(9) for y in range(9)]
    (path := tmp_path / "mean.csv").write_text("\n".join(["x [mm],y [mm],u [m/s],v [m/s]", *rows]))
    field = mg.read_field(path, mg.StaggeredGrid([(0, 0.008)] * 2, 8), default_time=3.0)
    assert_allclose(field[0], 1)
    assert_allclose(field[1, :, -1], np.arange(8) + 0.5)
    assert_allclose(mg.read_field(path, mg.Grid([(2, 8)] * 2, 2, variables=2))[1, :, 0], [2, 5, 8])
    with pytest.raises(mg.InputError, match="does not cover the domain"):
        mg.read_field(path, mg.StaggeredGrid([(0, 8)] * 2, 8))


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (ROWS, {}, "set length_unit .*velocity_unit .*flip .*frame_columns"),
        (OPENPIV, {"length_unit": "mm", "velocity_unit": "m/s"}, "needs; set flip"),
        (OPENPIV.removeprefix("# "), PIXELS, "needs; set frame_columns"),
        (ROWS, NAMED | {"frame_columns": ["x", "y", "u", "v"]}, "has 5 columns"),
        (ROWS, NAMED | {"frame_columns": ["x", "y", "u", "u", "v"]}, "one each of x, y, u, v"),
        (DAVIS, {"length_unit": "cm"}, "is in mm, and length_unit is cm"),
        (DAVIS.replace('"mm"', '"in"'), {"length_unit": "mm", "flip": []}, "that unit's size in m"),
        (DAVIS, {"length_unit": "pixel"}, "such as mm, or its size in m"),
        (DAVIS, {"velocity_unit": -1}, "such as mm/s, or its size in m/s"),
        (DAVIS, {"flip": ["w"]}, "what flip names"),
        (DAVIS, {"flip": "up"}, "flip is 'up'"),
        (DAVIS, {"region": [[1, 2], [3, 4]]}, "give it in metres"),
        (DAVIS, {"region": [0, 1]}, "per axis"),
        (DAVIS, {"region": "left half"}, "per axis"),
        (DAVIS + "2\t3\t3\t5\n", {}, "5 vectors"),
        (PLAIN + "2;3;3;5\n", {}, "vector 5 of frame: .* vector 4 of frame is repeated"),
        (DAVIS, {"files": "*"}, "is a file"),
        (DAVIS, {"time_column": "t"}, "not for PIV frames"),
        (DAVIS.removesuffix("2\t3\t3\t4\n"), {}, "3 vectors and its header 4"),
        (DAVIS.replace("1,5", "1,5x"), {}, "line 4"),
        (TECPLOT.replace("=POINT", "=BLOCK"), {}, "POINT format"),
        (TECPLOT + ZONE, {}, "own SOLUTIONTIME"),
        (TECPLOT + ZONE.replace("TIME=0", "TIME=1"), {"frame_rate": 1}, "drop frame_rate"),
        ({"B1": TECPLOT, "B2": TECPLOT}, {}, "set frame_rate"),
        ({"B1": DAVIS, "B2": DAVIS}, {"frame_rate": 0}, "positive"),
        ({"B1": DAVIS, "A2": TSI}, {}, r"one of A\*, B\*"),
        ({"B1": DAVIS}, {"files": "C*"}, r"that match C\*"),
        (dict.fromkeys(["r1_1", "r1_2", "r2_1"], DAVIS), {"frame_rate": 1}, "one whole number"),
        (dict.fromkeys(["t0.5.txt", "t0.25.txt"], DAVIS), {"frame_rate": 1}, "one whole number"),
    ],
)
def test_what_is_unclear_is_asked_for(read, files, options, message):
    with pytest.raises(mg.InputError, match=message):
        read(files, **options)


def test_a_tecplot_file_without_vectors_is_an_ordinary_table(read):
    series = read('VARIABLES = "t" "a" "b" "c"\nZONE T="gauges"\n0 1 2 3\n1 4 5 6\n', columns={1: 0.5})
    assert series.values.tolist() == [[1], [4]]


def test_options_for_frames_are_refused_elsewhere():
    with pytest.raises(mg.InputError, match="frame_rate is for PIV frames"):
        mg.read_observations(np.eye(3), std=1, frame_rate=1)


@pytest.mark.parametrize(
    ("pattern", "scale", "is_valid", "options"),
    [
        ("piv-formats/B*.txt", 1e-3, lambda rows: rows[:, 2:].any(1), {}),
        ("piv-formats/Run*.vec", 1e-3, lambda rows: rows[:, 4] > 0, {}),
        ("piv-jet/Res*.dat", 1e-3, lambda rows: np.isfinite(rows[:, 2]), {}),
        (
            "piv-formats/exp*.txt",
            1e-4,
            lambda rows: np.isfinite(rows[:, 2]),
            {"length_unit": 1e-4, "velocity_unit": 1, "flip": [], "frame_columns": ["x", "y", "u", "v", "peak"]},
        ),
    ],
)
def test_real_exports_read_right_in_any_locale(outside_data, tmp_path, pattern, scale, is_valid, options):
    """The files are the samples of github.com/alexlib/pivpy, and `Ex_4_TR_PIV_Jet` of github.com/mendezVKI/MODULO."""
    paths, options = sorted(outside_data.glob(pattern)), options | {"std": 1, "frame_rate": 4}
    frames = mg.read_observations(paths[0].parent, files=pattern.split("/")[1], **options)
    assert frames.times.tolist() == [number / 4 for number in range(len(paths))]
    for path, values in zip(paths, frames.values, strict=True):
        lines = path.read_text().splitlines()
        header, body = ([], lines) if path.name.startswith("exp") else (lines[:1], lines[1:])
        rows = np.loadtxt([line.replace(", ", " ").replace(",", ".") for line in body])
        other_locale = [";".join(map(repr, row)).replace(".", ",") for row in rows.tolist()]
        header = [line.replace("\t", ";") for line in header]
        (tmp_path / path.name).write_text("\r\n".join([*header, *other_locale]), "utf-16")
        rows = rows[is_valid(rows)]
        rows, present = rows[np.lexsort(rows[:, 1::-1].T)], ~np.isnan(values)
        assert_allclose(values[present], rows[:, 2:4].ravel(), rtol=1e-12)
        assert_allclose(frames.sensors.positions[present][::2], rows[:, :2] * scale, rtol=1e-12)
    assert_allclose(mg.read_observations(tmp_path, **options).values, frames.values, rtol=1e-12)
