"""The VTK export, read back by pyvista."""

import shutil
import sys

import numpy as np
import pytest
import pyvista
import xarray as xr
from helpers import QUICK, ROOT
from numpy.testing import assert_array_equal

import mgenkf_torch as mg
from mgenkf_torch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:the filter has diverged", "ignore:.*cannot give error bars")

RELEASED = ROOT / "tests" / "fixtures" / "version-1" / "run" / "results.nc"


def frames(series):
    reader = pyvista.get_reader(series)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        yield time, reader.read()[0]


def assert_read_back(dataset, series, scalars, vectors=()):
    """Each value is looked up in `dataset` by the time and the position at which pyvista finds it."""
    level, read = series.stem, list(frames(series))
    assert [time for time, _ in read] == dataset.time.values.tolist()
    for time, frame in read:
        if f"cell_{level}" in dataset.dims:
            centres, place = dataset[f"position_{level}"].values, {}
            assert_array_equal(frame.points[:, : centres.shape[1]], centres)
            assert frame.n_cells == len(centres)
        else:
            axes = [f"{axis}_{level}" for axis in "xyz" if f"{axis}_{level}" in dataset.dims]
            place = {axis: xr.DataArray(frame.points[:, index], dims="point") for index, axis in enumerate(axes)}
            assert frame.n_points == np.prod([dataset.sizes[axis] for axis in axes])
        stored = dataset.sel(time=time, **place)
        for name in scalars:
            stem, _, label = name.rpartition("_")
            expected = (
                stored[name] if name in stored else stored[stem].sel(variable=int(label) if label.isdigit() else label)
            )
            assert_array_equal(frame.point_data[name], expected, strict=True)
        for name in vectors:
            expected = stored[name].drop_sel(variable="p", errors="ignore").transpose(..., "variable").values
            assert_array_equal(frame[f"{name}_velocity"][:, : expected.shape[1]], expected)
            assert not frame[f"{name}_velocity"][:, expected.shape[1] :].any()


def test_a_released_run_is_exported_from_its_results_alone(tmp_path, capsys):
    shutil.copy(RELEASED, tmp_path)
    assert main(["export", str(tmp_path)]) == 0
    assert str(tmp_path / "vtk" / "fine.pvd") in capsys.readouterr().out
    moved, dataset = (tmp_path / "vtk").rename(tmp_path / "moved"), xr.load_dataset(RELEASED)
    assert_read_back(dataset, moved / "coarse.pvd", ["ensemble_mean", "ensemble_spread", "correction_alpha"])
    assert_read_back(dataset, moved / "fine.pvd", ["fine_state", "true_state"])


def test_a_forecast_is_exported(tmp_path):
    mg.run("burgers", QUICK | {"end_time": 2}, out=tmp_path)
    dataset = mg.forecast(tmp_path, out=tmp_path / "forecast").dataset
    coarse, fine = mg.export(tmp_path / "forecast")
    assert_read_back(dataset, coarse, ["ensemble_mean", "ensemble_spread"])
    assert_read_back(dataset, fine, ["fine_state"])


@pytest.mark.parametrize(
    "space",
    [
        mg.Grid([(0, 2), (0, 1)], (6, 4), variables=2),
        mg.Grid([(0, 2), (0, 1), (0, 1)], (6, 5, 4), periodic=[True, False, False], variables=2),
        mg.Mesh(np.random.default_rng(0).uniform(0, 1, (30, 2)), ["heat", "salt"]),
        mg.Mesh(np.random.default_rng(0).uniform(0, 1, (30, 3)), ["heat", "salt"]),
    ],
    ids=["2D", "3D", "mesh", "3D mesh"],
)
def test_a_filter_on_one_grid_or_mesh_is_one_series(space, tmp_path):
    model, start = mg.TorchModel(lambda state, *_: 0.9 * state, space), 1.7e9
    places = [[0.5] * space.dimensions]
    options = {"initial_std": 1.0, "start_time": start}
    twin = mg.Twin(model, 0.0, sensors=places, interval=0.1, std=0.1, end_time=start + 0.3, **options)
    result = mg.assimilate(mg.EnKF(model, 0.0, members=5, **options), twin)
    (series,) = mg.export(result, tmp_path)
    labels = result.dataset["variable"].values
    names = [f"{name}_{label}" for name in ("ensemble_mean", "ensemble_spread", "true_state") for label in labels]
    assert_read_back(result.dataset, series, names)


def test_a_flow_has_vectors_and_its_solid_on_both_grids(tmp_path):
    brief = {"grid.domain": [[-3, 10], [-3, 3]], "grid.fine_dx": 0.125, "twin.dx": 0.1, "twin.dt": 0.05, "members": 6}
    brief |= {"initial.spin_up": 1, "twin.spin_up": 1, "end_time": 1, "output.average_from": None}
    result = mg.run("cylinder-wake", brief | {"grid.loads": True})
    coarse, fine = mg.export(result, tmp_path)
    assert_read_back(result.dataset, coarse, ["vorticity_spread"], ["ensemble_mean", "ensemble_spread"])
    assert_read_back(result.dataset, fine, ["solid", "fine_state_p"], ["fine_state", "true_state"])
    _, frame = next(frames(coarse))
    radius = np.linalg.norm(frame.points, axis=1)
    assert frame["solid"][radius < 0.4].mean() == 1 and not frame["solid"][radius > 0.6].any()


def made_up(variables, **coordinates):
    return mg.Result({}, xr.Dataset(variables, coordinates))


def test_any_field_on_a_grid_is_exported_whatever_its_other_axes(tmp_path):
    values, axes = np.random.default_rng(0).normal(size=(1, 3, 4, 3, 2)), ["x_coarse", "y_coarse", "z_coarse"]
    values[0, 0, 1, 1, 1] = np.nan
    fields = {
        "ensemble_mean": (["time", "variable", *axes], values),
        'field_mean_ν<"&': (axes[::-1], values[0, 0].T.astype(np.float32)),
        "misfit": ("time", [1.0]),
    }
    result = made_up(
        fields, time=[2.5], variable=list("uvw"), x_coarse=[0, 1, 3.0, 7], y_coarse=[0, 1.0, 2], z_coarse=[0, 1.0]
    )
    (series,) = mg.export(result, tmp_path)
    assert_read_back(result.dataset, series, ['field_mean_ν<"&'], ["ensemble_mean"])
    assert len(next(frames(series))[1].point_data) == 2


def test_components_named_by_axis_are_a_vector_and_no_time_is_time_zero(tmp_path):
    values = np.arange(20.0).reshape(4, 5)
    fields = {"state": (["variable", "cell_fine"], values), "position_fine": (["cell_fine", "dimension"], values[:2].T)}
    (series,) = mg.export(made_up(fields, variable=["p", "Ux", "Uy", "flux"]), tmp_path)
    ((time, frame),) = frames(series)
    assert time == 0 and set(frame.point_data) == {"state_p", "state_U", "state_flux"}
    assert_array_equal(frame["state_U"].T, [values[1], values[2], np.zeros(5)])


def test_an_earlier_export_is_replaced_only_if_asked_and_other_files_stay(tmp_path):
    mg.export(RELEASED, tmp_path)
    (tmp_path / "coarse" / "view.pvsm").touch()
    shorter = mg.Result({}, xr.load_dataset(RELEASED).isel(time=[0]).drop_dims("x_fine"))
    with pytest.raises(mg.InputError, match=r"not empty.*--overwrite"):
        mg.export(shorter, tmp_path)
    with pytest.raises(mg.InputError, match="no fields"):
        mg.export(made_up({}), tmp_path, overwrite=True)
    assert len(list(frames(tmp_path / "fine.pvd"))) == 2
    mg.export(shorter, tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.rglob("*.*")} == {"coarse.pvd", "coarse_00000.vtr", "view.pvsm"}


def test_what_cannot_be_exported_is_named_and_nothing_is_written(tmp_path, monkeypatch):
    with pytest.raises(mg.InputError, match=r"results\.nc does not exist"):
        mg.export(tmp_path)
    (tmp_path / "results.nc").write_bytes(RELEASED.read_bytes()[:2000])
    with pytest.raises(mg.InputError, match="damaged"):
        mg.export(tmp_path)
    with pytest.raises(mg.InputError, match="give out"):
        mg.export(made_up({}))
    with pytest.raises(mg.InputError, match="three dimensions, not 4"):
        mg.export(made_up({"state": ([f"{axis}_fine" for axis in "xyzw"], np.zeros((2,) * 4))}), tmp_path / "vtk")
    monkeypatch.setitem(sys.modules, "pyevtk", None)
    with pytest.raises(mg.InputError, match="pip install pyevtk"):
        mg.export(RELEASED, tmp_path / "vtk")
    assert not (tmp_path / "vtk").exists()
