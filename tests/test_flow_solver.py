"""The flow models against exact solutions, each other and published figures."""

import numpy as np
import pytest
import scipy.fft
import torch
from flow_solver import cavity_misfit, channel_cylinder, taylor_green_error
from helpers import assert_close, randn

import mgenkf_torch as mg
from mgenkf_torch.flows.cpu import solver, teams
from mgenkf_torch.flows.cpu.transforms import planned_transform, transform_pair
from mgenkf_torch.kernels.threads import limited_to

WALLS = {"bottom": mg.Wall(), "top": mg.Wall()}
PULSE = mg.Inlet("speed", [mg.Sinusoid(0.3, frequency=20)])
GRIDS = {
    "periodic": lambda: mg.StaggeredGrid([(0, 1), (0, 1.3)], (12, 20)),
    "cavity": lambda: mg.StaggeredGrid(
        [(0, 1), (0, 1.3)],
        (14, 33),
        boundaries={"left": mg.Wall((0, PULSE)), "right": mg.SlipWall(), "bottom": mg.Wall(), "top": mg.Wall((1, 0))},
    ),
    "cylinder": lambda: mg.StaggeredGrid(
        [(0, 2), (0, 1)],
        (30, 17),
        boundaries=WALLS | {"left": mg.Inflow([PULSE, 0.2], ["parabolic", [0, 1]]), "right": mg.Outflow()},
        obstacles=[mg.Circle((0.6, 0.5), 0.3), mg.Box([(1.2, 1.5), (0, 0.3)])],
        loads=True,
    ),
    "sphere": lambda: mg.StaggeredGrid(
        [(0, 1.2), (0, 1), (0, 1)],
        (10, 9, 7),
        boundaries=WALLS | {"back": mg.Inflow(PULSE, velocity=(0.1, 0, 0)), "front": mg.Outflow()},
        obstacles=[mg.Circle((0.6, 0.5, 0.5), 0.5)],
        loads=True,
    ),
}


def every_term(grid, backend="auto"):
    forces = [mg.BodyForce("push", "y", lambda x, y, z=0: x * y), mg.BodyForce(2.0)]
    model = mg.NavierStokes(grid, 2e-3, viscosity="nu", drag=0.3, smagorinsky=0.2, forces=forces, backend=backend)
    return mg.FlowTerms(model)


def members_of(grid, count=3):
    parameters = {
        name: size * (1 + 0.1 * randn(count, 1, seed=1)) for name, size in {"nu": 0.01, "push": 1, "speed": 1}.items()
    }
    return grid.admissible(0.3 * randn(count, grid.size)), parameters


def test_the_taylor_green_vortex_converges_at_second_order():
    errors = np.array([taylor_green_error(cells) for cells in (16, 32, 64)])
    assert_close(np.log2(errors[:-1] / errors[1:]), np.full(2, 2.0), 0.03)


def beltrami(time, viscosity):
    decay = np.exp(-viscosity * time)
    return lambda x, y, z: (
        0.5 + decay * (z.sin() + y.cos()),
        decay * ((x - 0.5 * time).sin() + z.cos()),
        decay * (y.sin() + (x - 0.5 * time).cos()),
    )


def test_a_three_dimensional_flow_converges_and_the_spectral_model_is_exact():
    def error(kind, cells):
        grid = mg.StaggeredGrid([(0, 2 * np.pi)] * 3, cells)
        state = kind(grid, 0.02, viscosity=0.1).advance(grid.state(beltrami(0, 0.1)), {}, 0, 0.5)
        return float((state - grid.state(beltrami(0.5, 0.1))).abs().max())

    assert error(mg.NavierStokes, 12) / error(mg.NavierStokes, 24) == pytest.approx(4, rel=0.05)
    assert error(mg.SpectralFlow, 12) < 1e-8


def test_differences_converge_to_the_spectral_model_in_a_forced_flow():
    physics = {"viscosity": 0.02, "drag": 0.1, "forces": [mg.BodyForce(PULSE, "x", lambda x, y: torch.sin(2 * y + x))]}

    def difference(cells):
        grid = mg.StaggeredGrid([(0, 2 * np.pi), (0, np.pi)], (2 * cells, cells))
        first = grid.admissible(grid.state(lambda x, y: (torch.sin(2 * y) + x.cos(), torch.sin(x + 2 * y))))
        a, b = (
            kind(grid, 0.005, **physics).advance(first, {"speed": 1}, 0, 0.5)
            for kind in (mg.NavierStokes, mg.SpectralFlow)
        )
        return float((a - b).square().mean().sqrt())

    assert difference(24) / difference(48) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("points", [4, 6, 7, 8, 12, 30, 32, 41, 45])
@pytest.mark.parametrize("wraps", [False, True])
def test_the_transforms_equal_scipys_and_invert(points, wraps):
    lines = randn(2, points, 8).numpy()
    data, plan = lines.ravel().copy(), planned_transform(points, wraps, lines.dtype)
    transform_pair(data, 0, 8 * points, 8, plan, np.zeros(32 * points), False)
    fourier = scipy.fft.fft(lines, axis=1, norm="ortho")
    expected = fourier.real + fourier.imag if wraps else scipy.fft.dct(lines, axis=1, norm="ortho")
    assert_close(data, expected.ravel())
    transform_pair(data, 0, 8 * points, 8, plan, np.zeros(32 * points), True)
    assert_close(data, lines.ravel())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-5)])
@pytest.mark.parametrize("name", GRIDS)
def test_both_paths_agree_and_leave_no_divergence(name, dtype, tolerance):
    grid = GRIDS[name]()
    state, parameters = members_of(grid)
    psi = (0.02 * (1 + 0.1 * randn(3, 4))).to(dtype)
    fused, plain = (
        every_term(grid, backend).corrected(psi).advance(state.to(dtype), parameters, 0.1, 0.106)
        for backend in ("fused", "torch")
    )
    assert fused.dtype == dtype
    assert_close(fused[:, : grid.evolved], plain[:, : grid.evolved], tolerance)
    for result in (fused, plain):
        assert grid.divergence(result).abs().max() * grid.dx < tolerance
        assert not result[:, grid.faces.closed].any()


@pytest.mark.parametrize("name", ["cavity", "cylinder"])
def test_gradients_of_state_parameters_and_terms(name):
    grid = GRIDS[name]()
    state, parameters = members_of(grid, 1)
    correction, directions = every_term(grid), randn(2, grid.size, seed=3)

    def advanced(shift, psi, *values):
        named = dict(zip(parameters, values, strict=True))
        return correction.corrected(psi).advance(state + shift @ directions, named, 0, 4e-3)

    inputs = (randn(1, 2) / 100, torch.full((4,), 0.02).double(), *parameters.values())
    assert torch.autograd.gradcheck(advanced, [each.requires_grad_() for each in inputs], fast_mode=True)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_without_viscosity_only_the_time_step_changes_the_energy(dimensions):
    sides = dict.fromkeys(("left", "right"), mg.SlipWall())
    grid = mg.StaggeredGrid([(0, 1)] * dimensions, 12, boundaries=sides, obstacles=[mg.Circle((0.5, 0.5), 0.4)])
    first = grid.admissible(randn(grid.size))
    losses = [
        1 - mg.NavierStokes(grid, dt, viscosity=0).advance(first, {}, 0, 0.04).norm() / first.norm()
        for dt in (1e-3, 5e-4)
    ]
    assert 0 < losses[1] < 1e-6 and losses[0] / losses[1] == pytest.approx(8, rel=0.05)


def test_a_channel_reaches_the_exact_profile_between_walls_off_the_grid():
    """The force on the walls balances the drive."""

    def error(cells):
        low, high = 0.13, 0.91
        slabs = [mg.Box([(0, 0.25), (0, low)]), mg.Box([(0, 0.25), (high, 1)])]
        grid = mg.StaggeredGrid([(0, 0.25), (0, 1)], (4, cells), boundaries=WALLS, obstacles=slabs, loads=True)
        model = mg.NavierStokes(grid, 0.25 / cells**2, viscosity=0.2, forces=[mg.BodyForce(1.0)])
        fields, y = grid.fields(model.advance(torch.zeros(grid.size).double(), {}, 0, 4)), grid.centres[1]
        assert float(fields["force_x"].sum()) == pytest.approx(0.25 * ((y > low) & (y < high)).mean(), rel=1e-4)
        return np.abs(fields["u"][0].numpy() - ((y - low) * (high - y) / 0.4).clip(0)).max()

    assert error(20) < 2e-3 and error(40) < 5e-4


def test_a_moving_wall_and_drag_give_the_exact_profile():
    grid = mg.StaggeredGrid([(0, 1), (0, 1)], (4, 32), boundaries={"bottom": mg.Wall(), "top": mg.Wall((2, 0))})
    state = mg.NavierStokes(grid, 5e-4, viscosity=0.5, drag=2.0).advance(torch.zeros(grid.size).double(), {}, 0, 2)
    assert_close(grid.fields(state)["u"][1], 2 * np.sinh(2 * grid.centres[1]) / np.sinh(2), 1.5e-3)


def test_smagorinsky_dissipates_a_shear_wave_at_the_exact_rate():
    grid = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, 96)
    first = grid.state(lambda x, y: (torch.sin(x + y), -torch.sin(x + y)))
    last = mg.NavierStokes(grid, 0.01, viscosity=0, smagorinsky=0.5).advance(first, {}, 0, 0.01)
    rate = float(first.square().mean() - last.square().mean()) / 0.01
    assert rate == pytest.approx((0.5 * grid.dx) ** 2 * 8 * 4 / (3 * np.pi), rel=0.01)


def test_pressure_sensors_read_the_vortex_and_an_accelerating_inflow():
    grid, places = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, 64, loads=True), np.array([[0.3, 1.0], [2.0, 4.1]])
    state = mg.NavierStokes(grid, 0.01, viscosity=0).prepared(
        grid.state(lambda x, y: (x.sin() * y.cos(), -x.cos() * y.sin())), {}, 0
    )
    assert_close(mg.Sensors(places, variable="p").on(grid)(state), np.cos(2 * places).sum(1) / 4, 2e-3)
    sides = {"left": mg.Inflow(mg.Series([0, 1], [0, 3])), "right": mg.Outflow()}
    grid = mg.StaggeredGrid([(0, 2), (0, 1)], 8, boundaries=sides, loads=True)
    fields = grid.fields(
        mg.NavierStokes(grid, 0.02, viscosity=0.01).advance(torch.zeros(grid.size).double(), {}, 0, 0.5)
    )
    assert_close(fields["u"], torch.full_like(fields["u"], 1.5))
    assert_close(fields["p"][:, 3], 3 * (grid.centres[0][-1] - grid.centres[0]))


def test_a_mask_is_the_same_as_its_boxes():
    solid = np.zeros((8, 4))
    solid[1:3, 1:3] = solid[5:7, :2] = 1
    boxes = [mg.Box([(0.25, 0.75), (0.25, 0.75)]), mg.Box([(1.25, 1.75), (0, 0.5)])]
    grids = [
        mg.StaggeredGrid([(0, 2), (0, 1)], (32, 16), boundaries=WALLS, obstacles=each, loads=True)
        for each in ([mg.Mask(solid)], boxes)
    ]
    first = grids[0].admissible(randn(grids[0].size))
    assert_close(*(mg.NavierStokes(grid, 1e-3, viscosity=0.05).advance(first, {}, 0, 0.01) for grid in grids), 1e-6)


@pytest.mark.parametrize("members", [1, 2, 5])
def test_threads_and_a_blown_up_neighbour_change_no_bit(members, monkeypatch):
    grid = GRIDS["cylinder"]()
    state, parameters = members_of(grid, members)
    model = every_term(grid).model
    alone = model.advance(state, parameters, 0, 0.01)
    for name in ("_WORK_PER_THREAD", "_CELLS_PER_THREAD"):
        monkeypatch.setattr(solver, name, 1)
    monkeypatch.setattr(solver, "crowding", teams.Crowding())
    model.advance(state * torch.nan, parameters, 0, 0.002)
    with limited_to(4):
        assert torch.equal(model.advance(state, parameters, 0, 0.01)[:, : grid.evolved], alone[:, : grid.evolved])


def test_a_team_rests_after_its_threads_had_to_queue():
    crowding = teams.Crowding()
    crowding.record(seconds=1, processor_seconds=1.9, threads=2)
    assert crowding.steps_for_a_team == 8
    crowding.record(seconds=100, processor_seconds=20, threads=2)
    assert crowding.steps_for_a_team == 0


def test_ghias_cavity(outside_data):
    assert cavity_misfit(next((outside_data / "cavity").glob("*.dat")), cells=96, duration=60) < 0.02


def test_the_dfg_cylinders_drag_and_lift(outside_data):
    drag, lift = channel_cylinder(20) / np.loadtxt(outside_data / "channel-cylinder" / "bdforces_lv4")[:, 3:].max(0)
    assert abs(drag - 1) < 0.03 and abs(lift - 1) < 0.1


OPEN = WALLS | {"left": mg.Inflow(), "right": mg.Outflow()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundaries": OPEN | {"right": mg.Wall()}}, "no way out"),
        ({"boundaries": OPEN, "obstacles": [mg.Box([(0.4, 0.6), (0, 1)])]}, "no way out"),
        ({"boundaries": OPEN, "obstacles": [mg.Box([(0.8, 1), (0, 1)])]}, "no way out"),
        ({"obstacles": [mg.Circle((0.5, 0.5), 0.05)]}, "cannot see the obstacle"),
        ({"obstacles": [mg.Box([(0.52, 0.54), (0.2, 0.8)])]}, "cannot see the obstacle"),
        ({"obstacles": mg.Circle((0.5, 0.5), 0.5)}, r"\[Circle"),
        ({"boundaries": WALLS | {"top": mg.Wall(1.0)}}, "give 2 entries"),
        ({"obstacles": [mg.Circle((5, 5), 1)]}, "inside the domain"),
        ({"boundaries": {"left": mg.Wall()}}, "right none"),
        ({"boundaries": WALLS | {"top": mg.Wall((0, 1))}}, "must lie along it"),
        ({"boundaries": OPEN | {"right": mg.Outlet()}}, "Outflow"),
        ({"cells": 10**6}, "GB"),
    ],
)
def test_impossible_grids_are_refused(options, message):
    with pytest.raises(mg.InputError, match=message):
        mg.StaggeredGrid([(0, 1), (0, 1)], **{"cells": 16} | options)


@pytest.mark.parametrize(
    ("dt", "prior", "message"),
    [
        (0.5, (1e-4, 0), "unstable .* speed"),
        (0.01, (1, 0), "unstable .* viscosity 1"),
        (0.01, (-0.001, 0.01), "not between its bounds 0"),
    ],
)
def test_unstable_models_are_refused(dt, prior, message):
    model = mg.NavierStokes(mg.StaggeredGrid([(0, 1), (0, 1)], 16, boundaries=OPEN), dt, viscosity="nu")
    with pytest.raises(mg.InputError, match=message):
        mg.EnKF(model, (0, 0), members=8, parameters={"nu": mg.Parameter(*prior)})


def test_a_body_reaches_across_periodic_sides():
    def forces(centre):
        grid = mg.StaggeredGrid([(0, 4), (0, 4)], 32, obstacles=[mg.Circle(centre, 1.5)], loads=True)
        assert_close(grid.layout[-1].places, np.array([centre]))
        return mg.NavierStokes(grid, 0.02, viscosity=0.05).advance(grid.admissible(grid.state((1, 0.3))), {}, 0, 0.5)[
            -2:
        ]

    assert_close(forces((0.25, 3.75)), forces((2.0, 2.0)), 1e-6)


def test_an_estimated_viscosity_stays_positive():
    model = mg.NavierStokes(mg.StaggeredGrid([(0, 1), (0, 1)], 8), 0.01, viscosity="nu")
    assert mg.EnKF(model, (0, 0), members=20, parameters={"nu": mg.Parameter(0.001, 0.01)}).parameters["nu"].min() >= 0
