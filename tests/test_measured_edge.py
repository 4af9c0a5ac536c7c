"""Sides that take their velocity from frames."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_close

import mgenkf_torch as mg
from mgenkf_torch.runs.check import check

SIDES = ("left", "right", "bottom", "top")
DOMAIN, VISCOSITY = [(0, 3), (0, 2)], 0.05


def vortices(x, y, time=0.0):
    """An exact solution that drifts through all four sides."""
    x, y, size = np.asarray(x) - time, np.asarray(y) - 0.5 * time, np.exp(-2 * VISCOSITY * time)
    return 1 + size * np.sin(x) * np.cos(y), 0.5 - size * np.cos(x) * np.sin(y)


def table(flow=vortices, times=(0, 0.5, 1), counts=(31, 21)):
    axes = np.meshgrid(times, np.linspace(0, 3, counts[0]), np.linspace(0, 2, counts[1]), indexing="ij")
    time, x, y = (axis.ravel() for axis in axes)
    return pd.DataFrame(dict(zip(("time", "x", "y", "u", "v"), (time, x, y, *flow(x, y, time)), strict=True)))


def window(frames, cells=(12, 8), domain=DOMAIN, obstacles=(), **sides):
    edge = mg.MeasuredEdge(mg.read_observations(frames, std=1))
    return mg.StaggeredGrid(domain, cells, boundaries=dict.fromkeys(SIDES, edge) | sides, obstacles=obstacles)


def advanced(grid, stop=1.0, backend="auto", start=vortices):
    model = mg.NavierStokes(grid, 0.2 * grid.dx, viscosity=VISCOSITY, backend=backend)
    return model.advance(model.prepared(grid.state(start), {}, 0.0), {}, 0.0, stop)


def test_the_edge_alone_carries_an_exact_solution_through_the_window():
    frames, errors = table(times=np.linspace(0, 2, 81), counts=(97, 65)), []
    for cells in ((12, 8), (24, 16)):
        grid = window(frames, cells)
        state = advanced(grid, 2.0)
        errors.append((state - grid.state(lambda x, y: vortices(x, y, 2.0))).square().mean().sqrt())
        assert grid.divergence(state).abs().max() < 1e-10
    assert errors[1] < 0.003 and errors[0] > 3 * errors[1]


def test_both_back_ends_agree_beside_walls_and_obstacles():
    grid = window(table(), top=mg.Wall((0.3, 0)), obstacles=[mg.Box([(-1, 0.8), (0.6, 1.3)])])
    state = advanced(grid, backend="torch")
    assert_close(state, advanced(grid, backend="fused"))
    assert grid.divergence(state).abs().max() < 1e-9


def test_the_flux_is_balanced_by_the_measured_sides_or_by_an_outflow():
    frames = table(lambda x, y, time: (1 + 0.1 * x * (1 + time), 0 * y))
    grid = window(frames, bottom=mg.SlipWall(), top=mg.SlipWall())
    assert_close(grid.fields(advanced(grid))["u"][[0, -1]], np.full((2, 8), 1.3))
    grid = window(frames, right=mg.Outflow())
    assert_close(grid.fields(advanced(grid))["u"][[0, -1]].mean(1), np.ones(2))
    with pytest.warns(UserWarning, match="100% of the flow .* is unbalanced"):
        window(frames, right=mg.Wall())


def test_coarse_faces_carry_the_flux_of_their_fine_ones():
    fine = window(table(), (24, 16), [(0.13, 2.9), (0.05, 1.77)])
    coarse = fine.with_cells((6, 4))
    restricted, own = mg.Transfer(fine, coarse).restrict(advanced(fine, 0.3)), advanced(coarse, 0.3)
    assert_close(restricted[coarse.faces.inflow.entries], own[coarse.faces.inflow.entries])


def test_invalid_vectors_and_lost_frames_are_bridged():
    frames = table(lambda x, y, time: (1 + y * (1 + time), 0.2 * x))
    holed = frames.copy()
    holed.loc[(holed.time == 0.5) | np.isclose(holed.y, 0.7) | np.isclose(holed.x, 1.1), ["u", "v"]] = np.nan
    assert_close(advanced(window(holed)), advanced(window(frames)))


def test_one_frame_is_a_steady_side():
    grid = window(table(lambda x, y, time: (y, 0 * y), times=[0]))
    assert_close(advanced(grid, 30.0, start=(0, 0)), grid.state(lambda x, y: (y, 0 * y)), 1e-3)


def test_members_may_start_at_different_times():
    grid = window(table())
    model, states = mg.NavierStokes(grid, 0.05, viscosity=VISCOSITY), grid.state(vortices).expand(2, 1, -1)
    together = model.advance_by(states, {}, np.array([0.0, 0.4]).reshape(2, 1, 1), 0.5)
    assert_close(together[1], model.advance(states[1], {}, 0.4, 0.9))


def test_what_the_frames_cannot_give_is_refused():
    frames = table()
    masked = frames.assign(u=frames.u.where((frames.x > 0) | (frames.y > 1.5)))
    edge = mg.MeasuredEdge(mg.read_observations(table(times=(0, 1)), std=1))
    for build, message in (
        (lambda: window(frames, domain=[(0, 3000), (0, 2000)]), "left side lies outside the frames.*metres"),
        (lambda: window(masked), "76% of the vectors along the left side"),
        (lambda: window(frames.drop(columns="v")), "needs readings of u and v"),
        (lambda: window(frames, left=mg.Inflow()), "no way out"),
        (lambda: window(frames, left=edge), "different times"),
        (lambda: window(frames, 4, [*DOMAIN, (0, 1)]), "two dimensions"),
        (lambda: advanced(window(frames), 1.5), "covers t = 0 to 1"),
        (lambda: mg.MeasuredEdge("frames"), "read_observations"),
    ):
        with pytest.raises(mg.InputError, match=message):
            build()


def test_an_experiment_takes_readings_start_and_sides_from_one_folder(tmp_path, capsys):
    (folder := tmp_path / "frames").mkdir()
    for number, (_, frame) in enumerate(table(times=np.arange(13) / 10).groupby("time")):
        frame = frame.drop(columns="time") * [1000, 1000, 1, 1]
        frame.to_csv(folder / f"B{number + 1}.csv", header=["x [mm]", "y [mm]", "u [m/s]", "v [m/s]"], index=False)
    (experiment := tmp_path / "window.yaml").write_text(
        "data: frames\nread: {frame_rate: 10}\nequation: {name: navier-stokes, viscosity: 0.05}\n"
        "grid: {domain: [[0, 3], [0, 2]], fine_cells: [24, 16], coarse_cells: [12, 8]}\n"
        f"boundaries: {{{', '.join(f'{side}: {{type: measured}}' for side in SIDES)}}}\n"
        "initial: {file: frames, std: 0.05, length: 0.5}\nobservations: {std: 0.02}\nmembers: 12\n"
        "output: {figures: false, tensorboard: false}\n"
    )
    check(str(experiment), {})
    assert "13 files, from B1.csv to B13.csv" in capsys.readouterr().out
    mg.run(experiment, {"end_time": 0.6}, out=tmp_path / "run")
    last = mg.resume(tmp_path / "run", {"end_time": 1.2}).dataset.fine_state.isel(time=-1)
    exact = np.array(vortices(*np.meshgrid(last.x_fine, last.y_fine, indexing="ij"), 1.2))
    assert_close(torch.tensor(last.values).double(), exact, 0.02)
