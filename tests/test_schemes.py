import math

import numpy as np
import pytest
import torch
from helpers import assert_close, open_ends, randn

import mgenkf_torch as mg
from mgenkf_torch.equations.advection import ExactAdvection
from mgenkf_torch.numerics.transfer import Transfer


def observed_order(error_at):
    return math.log2(error_at(64) / error_at(128))


@pytest.mark.parametrize(
    ("scheme", "order"), [("lax-wendroff", 2), ("fromm", 2), ("beam-warming", 2), ("third-order", 3), (0.01, 2)]
)
def test_advection_reaches_its_order(scheme, order):
    def error(cells):
        grid = mg.Grid((0, 1), cells, periodic=True)
        wave = torch.sin(2 * math.pi * torch.from_numpy(grid.axes[0]))[None]
        model = mg.StencilModel(mg.advection(scheme=scheme), grid, 0.25 * grid.dx)
        return (model.advance(wave, {}, 0, 1) - wave).abs().max()

    assert observed_order(error) == pytest.approx(order, abs=0.1)


def test_burgers_converges_to_the_cole_hopf_solution_at_second_order():
    viscosity = 0.1

    def exact(x, time):
        decay = math.exp(-viscosity * time)
        return 2 * viscosity * decay * x.sin() / (1.5 + decay * x.cos())

    def error(cells):
        grid = mg.Grid((0, math.pi), cells)
        x = torch.from_numpy(grid.axes[0])[None]
        model = mg.StencilModel(mg.burgers(viscosity, left=mg.Fixed(), right=mg.Fixed()), grid, grid.dx**2)
        return (model.advance(exact(x, 0), {}, 0, 1) - exact(x, 1)).abs().max()

    assert observed_order(error) == pytest.approx(2, abs=0.1)


def test_a_wave_enters_and_leaves_an_open_domain_as_the_exact_one():
    grid, ends, truth = mg.Grid((0, 2), 400), open_ends(), {"amplitude": 0.1}
    state = torch.ones(1, 401, dtype=torch.float64)
    numerical = mg.StencilModel(mg.advection(**ends), grid, 0.5 * grid.dx).advance(state, truth, 0, 5)
    assert_close(numerical, ExactAdvection(grid, ends["left"]).advance(state, truth, 0, 5), 1e-5)


def test_von_neumann_errors_predict_what_a_step_does_to_a_wave():
    grid, cfl = mg.Grid((0, 1), 8, periodic=True), 0.3
    scheme, angle = mg.advection(), 2 * math.pi / 8
    diffusion, dispersion = mg.von_neumann_errors(scheme.terms({}, grid.dx, cfl * grid.dx), [angle], cfl)
    phase = angle * torch.arange(8, dtype=torch.float64)[None]
    after = mg.StencilModel(scheme, grid, cfl * grid.dx).advance(phase.sin(), {}, 0, cfl * grid.dx)
    assert diffusion < 1
    assert_close(after, diffusion * (phase - dispersion * cfl * angle).sin(), 1e-14)


def test_a_series_is_interpolated_across_gaps_and_refuses_other_times():
    series = mg.Series([2, 0, 1, 3], [4, 0, np.nan, 1])
    times = np.array([0, 0.5, 2, 2.5, 3])
    assert_close(series.values(times, {}), np.array([0, 1, 4, 2.5, 1]))
    assert_close(series.values(torch.from_numpy(times), {}), np.array([0, 1, 4, 2.5, 1]))
    with pytest.raises(mg.InputError, match="covers t = 0 to 3"):
        series.check_span(0, 3.5)


def test_transfer_is_exact_for_cubics_in_two_dimensions(either_path):
    fine, coarse = (mg.Grid([(0, 1), (-1, 1)], cells, variables=2) for cells in ((12, 8), (4, 4)))

    def field(grid):
        x, y = torch.from_numpy(grid.coordinates).T
        return x**3 * y - y**2 + torch.from_numpy(grid.entry_variables)

    transfer = Transfer(fine, coarse)
    assert_close(transfer.restrict(field(fine)), field(coarse))
    assert_close(transfer.prolong(field(coarse)), field(fine))


def test_sensors_read_between_nodes_and_across_a_periodic_end(either_path):
    grid, positions = mg.Grid((0, 1), 64, periodic=True), np.array([0.001, 0.25, 0.613, 0.999, 1.0])
    readings = mg.Sensors(positions).on(grid)(torch.from_numpy(np.sin(2 * np.pi * grid.axes[0])))
    assert_close(readings, np.sin(2 * np.pi * positions), 1e-5)


@pytest.mark.parametrize("order", [0, 1, 4, 9])
def test_projection_puts_the_legendre_field_within_bounds_and_then_leaves_it(order):
    grid = mg.Grid((0, 10), 80)
    correction = mg.Legendre(mg.StencilModel(mg.burgers(0.005, **open_ends()), grid, 0.003), order)
    projected = correction.project(3 * randn(50, 2 * (order + 1)), {})
    profiles = correction.profiles(projected)
    assert profiles["alpha"].min() >= -1
    assert 0 <= profiles["gamma"].min() <= profiles["gamma"].max() <= 1 / 8
    assert_close(correction.project(projected, {}), projected, 1e-8)


@pytest.mark.parametrize("cfl", [0.05, 0.125, 0.5, 0.75, 0.95])
def test_the_shortest_wave_is_stable_at_the_upper_bounds_of_advection(cfl):
    scheme = mg.advection()
    extra = [mg.Term(a.term.stencil, a.term.coefficient * a.upper) for a in scheme.adjustable({}, 1, cfl).values()]
    assert mg.von_neumann_errors([*scheme.terms({}, 1, cfl), *extra], [math.pi], cfl)[0] <= 1
