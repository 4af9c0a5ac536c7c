"""Fields drawn as filled cells, and the cells' volumes."""

import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT
from scipy.spatial import ConvexHull

import mgenkf_torch as mg
from mgenkf_torch.numerics.space import lattice_points
from mgenkf_torch.report.cells import BLANK, Cut, Scattered
from mgenkf_torch.report.dataset import field_axes, geometry
from mgenkf_torch.report.flow_figures import VorticityPicture
from mgenkf_torch.report.state_figures import state_figures


def block_mesh(edges, kept=None, variables=("T",), shapes=True, moved=lambda points: points):
    """The cells between `edges` whose centres are `kept`, in a shuffled order."""
    counts = [len(each) for each in edges]
    firsts, steps = (lattice_points([np.arange(n) for n in own]) for own in (np.add(counts, -1), [2] * len(counts)))
    corners = np.ravel_multi_index((firsts[:, None] + steps).T, counts).T
    vertices = lattice_points(edges)
    corners = corners[kept(vertices[corners].mean(1))] if kept else corners
    corners, vertices = np.random.default_rng(0).permutation(corners), moved(vertices)
    outline = {"vertices": vertices, "corners": corners} if shapes else {}
    return mg.Mesh(vertices[corners].mean(1), variables, **outline)


def results_on(space, sensors, names=None, **fields):
    """Each field is a function of the positions."""
    axes = field_axes(space, "coarse")
    shape = [1, *map(len, axes.values())]
    variables = {name: (["time", *axes], each(space.coordinates).reshape(shape)) for name, each in fields.items()}
    variables |= {"sensor_position": (["sensor", "dimension"], np.array(sensors, float))}
    variables |= {"sensor_name": ("sensor", names)} if names else {}
    return xr.Dataset(variables | geometry(space, "coarse"), axes | {"time": [1.0]})


def plane_results(space, sensors, names=None):
    truth = {"true_state": lambda at: at.sum(1), "ensemble_mean": lambda at: at.sum(1) + 2 * at[:, 0]}
    return results_on(space, sensors, names, ensemble_spread=lambda at: 0 * at[:, 0], **truth)


def cells_under(mesh, cut, across, up):
    return Scattered(xr.Dataset(geometry(mesh, "fine")), "fine").under(cut, across, up)


def outside_the_step(centres):
    return (centres[..., 0] > 0.3) | (centres[..., 1] > 0.4)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_each_pixel_of_a_graded_and_sheared_mesh_gets_its_cell_and_a_step_stays_blank(dimensions):
    edges = [np.array([0, 0.05, 0.3, 0.45, 1]), np.array([0, 0.4, 0.5, 1]), np.array([0, 0.2, 1])][:dimensions]
    shear = np.array([[1, 0, 0], [0.5, 1, 0], [0.3, -0.2, 1]])[:dimensions, :dimensions]
    mesh = block_mesh(edges, outside_the_step, moved=lambda points: points @ shear)
    across, up = np.linspace(-0.1, 1.9, 800), np.linspace(-0.3, 1.1, 560)
    found = cells_under(mesh, Cut(2, 0.45) if dimensions == 3 else Cut(), across, up)
    points = np.stack([*np.meshgrid(across, up), np.full(found.shape, 0.45)][:dimensions], -1) @ np.linalg.inv(shear)
    boxes = mesh.outline[0][mesh.outline[1]] @ np.linalg.inv(shear)
    expected = np.full(found.shape, BLANK)
    for number, box in enumerate(boxes):
        expected[((points > box.min(0)) & (points < box.max(0))).all(-1)] = number
    clear = np.all([np.abs(points[..., [axis]] - edges[axis]).min(-1) > 0.006 for axis in (0, 1)], 0)
    assert np.array_equal(found[clear], expected[clear]) and len(np.unique(found)) == 11


def test_a_mesh_of_centres_alone_keeps_its_step_and_gets_no_false_holes():
    pixels = np.linspace(0.01, 0.99, 150)
    points = np.stack(np.meshgrid(pixels, pixels), -1)
    flat_cells = block_mesh([np.linspace(0, 1, 21), np.linspace(0, 1, 161)], outside_the_step, shapes=False)
    blank = cells_under(flat_cells, Cut(), pixels, pixels) == BLANK
    assert not blank[outside_the_step(points)].any() and blank[~outside_the_step(points + 0.035)].all()
    scattered = mg.Mesh(np.random.default_rng(1).random((600, 2)))
    assert (cells_under(scattered, Cut(), pixels, pixels) == BLANK).mean() < 0.02


def test_truth_and_estimate_share_a_scale_beside_their_difference_with_named_sensors():
    mesh = block_mesh([np.linspace(0, 2, 5), np.linspace(0, 1, 3)], variables=["$T<1>$"])
    figure = state_figures(plane_results(mesh, [[0.3, 0.3], [1.5, 0.7]], ["a<b>", "$x$"]))["state"]
    truth, estimate, difference = figure.axes
    assert estimate.get_title() == r"\$T<1>\$: estimate"
    assert truth.images[0].get_clim() == estimate.images[0].get_clim() == (0.5, 6)
    assert difference.images[0].get_clim() == (-3.5, 3.5) and difference.images[0].get_array().min() == 0.5
    assert {each.get_text(): tuple(each.xy) for each in estimate.texts} == {"a<b>": (0.3, 0.3), r"\$x\$": (1.5, 0.7)}
    assert truth.bbox.width == pytest.approx(2 * truth.bbox.height)


def test_many_names_are_thinned_until_none_covers_another():
    places = np.random.default_rng(0).random((300, 2))
    names = [f"probe {number}" for number in range(300)]
    estimate = state_figures(plane_results(mg.Grid([(0, 1)] * 2, 4), places, names))["state"].axes[1]
    boxes = [each.get_window_extent() for each in estimate.texts]
    assert len(boxes) >= 8 and all(each.count_overlaps(boxes) == 1 for each in boxes)
    assert len(estimate.lines[0].get_xdata()) == 300


@pytest.mark.parametrize("kind", ["lattice", "mesh", "centres"])
def test_three_dimensions_are_cut_through_the_sensors(kind):
    nodes, edges = mg.Grid([(0, 1)] * 3, 10), [np.linspace(-0.05, 1.05, 12)] * 3
    space = nodes if kind == "lattice" else block_mesh(edges, shapes=kind == "mesh")
    sensors = [[0.1, 0.8, 0.1], [0.5, 0.8, 0.3], [0.9, 0.8, 0.6], [0.3, 0.2, 0.9]]
    first, second = state_figures(plane_results(space, sensors, list("abcd"))).values()
    assert "y = 0.8" in first.get_suptitle() and "3 of 4" in first.get_suptitle()
    assert [[each.get_text() for each in own.axes[1].texts] for own in (first, second)] == [["a", "b", "c"], ["d"]]
    drawn = first.axes[0].images[0].get_array()
    assert (drawn.min(), drawn.max()) == pytest.approx((0.8, 2.8)) and not np.ma.is_masked(drawn)


def test_a_mesh_along_a_line_is_drawn_as_curves():
    figure = state_figures(plane_results(block_mesh([np.arange(6.0)]), [[2.0]], ["tap"]))["state"]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[x + 0.5] * 2 for x in range(5)]
    assert figure.axes[1].lines[1].get_ydata().tolist() == [1, 3, 5, 7, 9] and figure.axes[0].get_ylabel() == "T"


def test_the_vorticity_of_truth_and_fine_run_share_a_scale_beside_their_difference():
    x = np.linspace(0, 1, 6)
    turning = np.stack(np.meshgrid(x, x, indexing="ij")[::-1])[None] * np.array([-1, 1])[:, None, None]
    fine, coarse = (["time", "variable", f"x_{level}", f"y_{level}"] for level in ("fine", "coarse"))
    fields = {"true_state": (fine, turning), "fine_state": (fine, 1.5 * turning), "ensemble_mean": (coarse, turning)}
    fields["vorticity_spread"] = ["time", *coarse[2:]], np.ones((1, 6, 6))
    dataset = xr.Dataset(fields, {"time": [1.0], "variable": ["u", "v"]} | dict.fromkeys(fine[2:] + coarse[2:], x))
    truth, estimate, difference, _ = (each.images[0] for each in VorticityPicture(dataset).figure.axes)
    assert truth.get_clim() == estimate.get_clim()
    assert [each.get_array().mean() for each in (truth, estimate, difference)] == pytest.approx([2, 3, 1])


def test_volumes_integrate_over_the_domain():
    walled = mg.Grid([(0, 2), (0, 3)], [4, 5], periodic=[False, True])
    volumes = geometry(walled, "fine")["volume_fine"][1]
    assert volumes.sum() == pytest.approx(6) and volumes.ravel() @ walled.points[:, 0] == pytest.approx(6)
    cells = geometry(mg.StaggeredGrid([(0, 2), (0, 3)], [4, 6]), "fine")["volume_fine"][1]
    assert cells.shape == (4, 6) and np.allclose(cells, 0.25)
    assert geometry(mg.Mesh([0, 1, 3], volumes=[1, 2, 4]), "fine")["volume_fine"][1].tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("outline", "message"),
    [
        ({"vertices": [0, 1, 2]}, "both vertices and corners"),
        ({"vertices": [[0, 1]] * 3, "corners": [[0, 1], [1, 2]]}, "vertices have shape"),
        ({"vertices": [0, 1, 2], "corners": [[0, 1], [1, 3]]}, "from 0 to 2"),
        ({"vertices": [0, 1, 2], "corners": [[0, 1], [1]]}, "repeat a corner"),
    ],
)
def test_wrong_shapes_of_cells_are_refused(outline, message):
    with pytest.raises(mg.InputError, match=message):
        mg.Mesh([0.5, 1.5], **outline)


@pytest.mark.skipif(not shutil.which("blockMesh"), reason="needs OpenFOAM")
def test_the_cells_of_a_case_cover_their_volumes_and_leave_its_cylinder_blank():
    mesh = mg.OpenFOAM(ROOT / "experiments/openfoam/cylinder", coarsen=2, workers=1).grid
    across, up = (np.linspace(*ends, 1601)[1::2] for ends in mesh.domain)
    found = cells_under(mesh, Cut(), across, up)
    radius = np.hypot(*np.meshgrid(across, up))
    assert (found[radius < 0.45] == BLANK).all() and (found[radius > 0.52] != BLANK).all()
    areas = np.array([ConvexHull(each).volume for each in mesh.outline[0][mesh.outline[1]]])
    assert areas / areas.sum() == pytest.approx(mesh.volumes / mesh.volumes.sum())
