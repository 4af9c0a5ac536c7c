"""The Navier-Stokes solver against an exact solution and two published benchmarks.

The tables are `examples/data/ghia_et_al_1982_lid_driven_cavity.dat` of github.com/barbagroup/PetIBM and
`chapter2/bdforces_lv4` of github.com/jorgensd/dolfinx-tutorial.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch

import mgenkf_torch as mg


def taylor_green_error(cells, viscosity=0.05, duration=1.0):
    """The vortex is carried along by a uniform flow, so that advection is not merely balanced by the pressure."""

    def exact(time):
        def velocity(x, y):
            x, y, decay = x - 0.6 * time, y + 0.3 * time, np.exp(-2 * viscosity * time)
            return 0.6 + decay * x.sin() * y.cos(), -0.3 - decay * x.cos() * y.sin()

        return grid.state(velocity)

    grid = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, cells)
    state = mg.NavierStokes(grid, 1 / cells, viscosity=viscosity).advance(exact(0), {}, 0, duration)
    return float((state - exact(duration)).square().mean().sqrt())


def cavity_misfit(table, cells=128, duration=80):
    """The largest difference on the two centrelines at Re = 1000."""
    walls = dict.fromkeys(("left", "right", "bottom"), mg.Wall()) | {"top": mg.Wall(velocity=(1, 0))}
    grid = mg.StaggeredGrid([(0, 1), (0, 1)], cells, boundaries=walls)
    state = mg.NavierStokes(grid, 1 / cells, viscosity=1e-3).advance(torch.zeros(grid.size), {}, 0, duration)
    y, u, x, v = np.loadtxt(table)[1:-1, [0, 2, 6, 8]].T
    middle = np.full(len(y), 0.5)
    sensors = mg.Sensors(np.r_[np.c_[middle, y], np.c_[x, middle]], variable=np.repeat(["u", "v"], len(y)))
    return float(np.abs(sensors.on(grid)(state).numpy() - np.r_[u, v]).max())


def channel_cylinder(cells_per_diameter=40):
    """The largest drag and lift coefficients of DFG 2D-3."""
    inflow = mg.Inflow(mg.Inlet(0, [mg.Sinusoid(1.5, frequency=1 / 16)]), "parabolic")
    grid = mg.StaggeredGrid(
        [(0, 2.2), (0, 0.41)],
        (22 * cells_per_diameter, 4 * cells_per_diameter),
        boundaries={"left": inflow, "right": mg.Outflow(), "bottom": mg.Wall(), "top": mg.Wall()},
        obstacles=[mg.Circle((0.2, 0.2), 0.1)],
        loads=True,
    )
    model = mg.NavierStokes(grid, min(0.4 * grid.dx, 200 * grid.dx**2), viscosity=1e-3)
    state, forces = torch.zeros(grid.size), []
    times = np.r_[0, np.arange(3.5, 5.4, 0.05), np.arange(5.4, 6.4, 0.01)]
    for start, stop in itertools.pairwise(times):
        state = model.advance(state, {}, start, stop)
        forces.append([float(grid.fields(state)[name]) for name in ("force_x", "force_y")])
    return np.max(forces, 0) / (0.5 * 0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ghia", type=Path)
    parser.add_argument("forces", type=Path)
    arguments = parser.parse_args()
    errors = [taylor_green_error(cells) for cells in (16, 32, 64, 128)]
    print("Taylor-Green, orders from 16 to 128 cells:", np.log2(np.divide(errors[:-1], errors[1:])).round(3))
    for cells in (64, 128):
        print(f"Cavity on {cells} x {cells}, largest misfit: {cavity_misfit(arguments.ghia, cells):.4f}", flush=True)
    reference = np.loadtxt(arguments.forces)[:, 3:].max(0)
    for count in (20, 30, 40):
        found = channel_cylinder(count)
        print(
            f"DFG 2D-3, {count} cells per diameter: drag, lift {found.round(4)}, off by {found / reference - 1}",
            flush=True,
        )
