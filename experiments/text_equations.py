"""Equations in text: against exact solutions, against py-pde's speed, and corrected on two grids.

`speed` needs `pip install py-pde`.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import sympy
import torch
from scipy.optimize import brentq

import mgenkf_torch as mg

DAM = """
h_t = -div(q)
q_t = -div(q^2/h + 9.81*h^2/2)
all: flux(h) = 0, q = 0
initial: h = 0.2 + 0.8*step(0.5 - x)
"""
TUBE = """
rho_t = -div(m)
m_t = -div(m^2/rho + p)
E_t = -div((E + p)*m/rho)
p = 0.4*(E - m^2/(2*rho))
all: rho_n = 0, m_n = 0, E_n = 0
initial: rho = 0.125 + 0.875*step(0.5 - x), E = 0.25 + 2.25*step(0.5 - x)
"""
SPOTS = """
u_t = 2e-5*laplace(u) - u*v^2 + F*(1 - u)
v_t = 1e-5*laplace(v) + u*v^2 - (F + 0.06)*v
seed = exp(-((x - 0.45)^2 + (y - 0.5)^2)/0.002) + exp(-((x - 0.6)^2 + (y - 0.4)^2)/0.001)
initial: u = 1 - 0.5*seed, v = 0.3*seed
"""
FRONT = """
u_t = -div(0.5*u) + div((0.002 + d*u^2)*grad(u)) + r*u*(1 - u)*(u - 0.3)
initial: u = 0.05 + 0.85*exp(-((x - 1)/0.25)^2) + 0.45*exp(-((x - 2.8)/0.2)^2)
"""


def solved(model, stop, parameters=None):
    return model.advance(torch.tensor(model.own_initial), parameters or {}, 0, stop)


def manufactured(dimensions, limited):
    """A text whose solution is known, and that solution. It has a value on the left and the top, a flux on the right,
    a mixed condition on the bottom, and wraps around along z, where its flux is `limited` or centred."""
    t, *axes = sympy.symbols("t x y z")[: 1 + dimensions]
    waves = [sympy.sin(3 * axes[0] + 0.4), *(sympy.cos(2 * each + 0.3) for each in axes[1:2])]
    u = 1 + sympy.cos(2 * t) * sympy.prod([*waves, *(sympy.sin(2 * sympy.pi * each) for each in axes[2:])]) / 2
    fluxes = [u**2 / 2 / (1 + axis) - (1 + u**2) / 20 * u.diff(each) for axis, each in enumerate(axes)]
    source = u.diff(t) + sum(map(sympy.diff, fluxes, axes)) + u * u.diff(axes[0]) / 5 - u * (1 - u)
    carried = ", ".join(f"u^2/{2 + 2 * axis}" if limited or axis < 2 else "0" for axis in range(dimensions))
    centred = " - dz(u^2/6)" * (dimensions == 3 and not limited)
    lines = [f"u_t = -div([{carried}] - (1 + u^2)/20*grad(u)){centred} - u*u_x/5 + u*(1 - u) + {source}"]
    lines += [f"left: u = {u}", f"right: flux(u) = {-fluxes[0]}", f"initial: u = {u.subs(t, 0)}"]
    lines += [line for y in axes[1:2] for line in (f"bottom: u_y = 2*u + {u.diff(y) - 2 * u}", f"top: u = {u}")]
    return "\n".join(lines), sympy.lambdify([t, *axes], u)


def manufactured_errors(dimensions, counts, limited=False, stop=0.3):
    (text, exact), errors = manufactured(dimensions, limited), []
    for cells in counts:
        grid = mg.Grid([(0, 1)] * dimensions, cells, periodic=[False, False, True][:dimensions])
        difference = solved(mg.Equation(text, grid), stop).numpy().ravel() - exact(stop, *grid.points.T)
        errors.append(np.sqrt(grid.site_volumes @ difference**2))
    return np.array(errors)


def dam_depth(x, t, high=1.0, low=0.2, gravity=9.81):
    """Stoker's solution."""

    def mismatch(h):
        behind_shock = (h - low) * np.sqrt(gravity * (h + low) / (2 * h * low))
        return 2 * (np.sqrt(gravity * high) - np.sqrt(gravity * h)) - behind_shock

    middle, ray = brentq(mismatch, low, high), (x - 0.5) / t
    shock = 2 * (np.sqrt(gravity * high) - np.sqrt(gravity * middle)) * middle / (middle - low)
    fan = (2 * np.sqrt(gravity * high) - ray) ** 2 / (9 * gravity)
    return np.where(ray > shock, low, fan.clip(middle, high))


def tube_density(x, t, gamma=1.4):
    """Sod's: density and pressure are 1 on the left, and 0.125 and 0.1 on the right."""
    sound, ratio = np.sqrt(gamma), (gamma - 1) / (gamma + 1)

    def after_fan(p):
        return 2 * sound / (gamma - 1) * (1 - p ** ((gamma - 1) / (2 * gamma)))

    pressure = brentq(lambda p: after_fan(p) - (p - 0.1) * np.sqrt((1 - ratio) / 0.125 / (p + 0.1 * ratio)), 0.1, 1)
    speed, shocked, ray = (
        after_fan(pressure),
        0.125 * (pressure + 0.1 * ratio) / (0.1 + ratio * pressure),
        (x - 0.5) / t,
    )
    fan = ((1 - ratio - ratio * ray / sound) ** (2 / (gamma - 1))).clip(pressure ** (1 / gamma), 1)
    return np.select([ray < speed, ray < speed * shocked / (shocked - 0.125)], [fan, shocked], 0.125)


RIEMANN = {"dam break": (DAM, 0.1, dam_depth), "Sod's tube": (TUBE, 0.2, tube_density)}


def riemann(name, cells):
    """The places, and the first variable as computed and as it should be."""
    (text, stop, exact), grid = RIEMANN[name], mg.Grid((0, 1), cells)
    return grid.axes[0], solved(mg.Equation(text, grid), stop)[0].numpy(), exact(grid.axes[0], stop)


def exact():
    for dimensions, limited in ((1, True), (2, True), (3, False), (3, True)):
        errors = manufactured_errors(
            dimensions, counts := [each >> dimensions for each in (64, 128, 256, 512)], limited
        )
        print(
            f"{dimensions}D, {limited=}, {counts} cells: last error {errors[-1]:.1e}, orders",
            np.log2(errors[:-1] / errors[1:]).round(2),
        )
    for name in RIEMANN:
        errors = [np.abs(np.subtract(*riemann(name, cells)[1:])).mean() for cells in (100, 200, 400, 800)]
        print(f"{name}, mean error on 100 to 800 cells:", np.round(errors, 5))


def _least_cpu_time(run):
    run()
    times = []
    for _ in range(3):
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return min(times)


def speed(members=32):
    """py-pde's steppers are compiled beforehand, and called without its trackers."""
    import pde

    torch.set_num_threads(1)
    pde.config["backend.numba.multithreading"] = "never"
    spots = {"u": "2e-5*laplace(u) - u*v**2 + 0.04*(1 - u)", "v": "1e-5*laplace(v) + u*v**2 - 0.1*v"}
    cases = {
        "Burgers, 256": ({"u": "-u*d_dx(u) + 0.005*laplace(u)"}, [256], 1e-3, 400),
        "Gray-Scott, 64²": (spots, [64, 64], 0.25, 100),
        "Allen-Cahn, 32³": ({"u": "1e-3*laplace(u) + u - u**3"}, [32, 32, 32], 0.02, 20),
    }
    for name, (sides, cells, dt, steps) in cases.items():
        text = "\n".join(f"{each}_t = {side.replace('d_dx', 'dx')}" for each, side in sides.items())
        model = mg.Equation(text, mg.Grid([(0, 1)] * len(cells), cells, periodic=True), dt)
        wave = np.sin(2 * np.pi * model.grid.coordinates).prod(1).reshape(model.grid.shape)
        state = torch.tensor(0.5 + np.multiply.outer(np.linspace(0.05, 0.1, members), wave))
        grid = pde.CartesianGrid([(0, 1)] * len(cells), cells, periodic=True)
        ours = _least_cpu_time(lambda: model.advance(state, {}, 0, steps * dt))  # noqa: B023
        for kind in (pde.RungeKuttaSolver, pde.EulerSolver):
            fields = [pde.ScalarField(grid) for _ in sides]
            field = pde.FieldCollection(fields) if len(fields) > 1 else fields[0]
            stepper = kind(pde.PDE(sides), backend="numba", adaptive=False).make_stepper(field, dt)

            def run():
                for member in state.numpy():  # noqa: B023
                    field.data = member  # noqa: B023
                    stepper(field, 0, steps * dt)  # noqa: B023

            theirs = _least_cpu_time(run)
            apart = np.abs(field.data - model.advance(state[-1], {}, 0, steps * dt).numpy()).max()
            print(
                f"{name}: {ours:.4f} s, {theirs / ours:.1f} times as fast as {kind.__name__}; {apart:.0e} apart",
                flush=True,
            )


def two_grids(seeds=range(10, 15)):
    """Untuned filters, with a truth on four times the fine grid's cells."""
    truth, fine, coarse = (mg.Equation(FRONT, mg.Grid((0, 4), cells, periodic=True)) for cells in (1536, 384, 48))
    true, priors = {"d": 0.012, "r": 1.5}, {"d": mg.LogNormal(0.02, 0.01), "r": mg.Parameter(1.0, 0.5)}
    filters = {
        "384": lambda **options: mg.DualEnKF(fine, **options),
        "384 and 48": lambda **options: mg.MGEnKF(fine, coarse, **options),
        "48": lambda **options: mg.DualEnKF(coarse, **options),
    }
    for name, made in filters.items():
        errors = []
        for seed in seeds:
            places = (np.arange(16) + 0.37) / 4
            twin = mg.Twin(truth, None, truth=true, sensors=places, interval=0.1, std=0.01, end_time=4, seed=seed)
            found = mg.assimilate(estimator := made(parameters=priors, auto=True, seed=seed), twin).summary
            errors.append([found["parameters"][each]["error"] / true[each] for each in true])
        print(f"{name} cells, median relative errors of d and r:", np.median(np.abs(errors), 0).round(3))
        if isinstance(estimator, mg.MGEnKF):
            wanted = solved(fine, 2, true)[::8]
            for model in (coarse, estimator.learned_correction().as_model()):
                with torch.no_grad():
                    print(f"  free coarse run against the fine one: {(solved(model, 2, true) - wanted).std():.4f}")


def picture():
    from matplotlib.figure import Figure

    figure = Figure((10, 3), layout="constrained")
    *lines, square = figure.subplots(1, 3, width_ratios=[4, 4, 3])
    for panel, name, label in zip(lines, RIEMANN, ("depth", "density"), strict=True):
        places, found, _ = riemann(name, 100)
        panel.plot(
            dense := np.linspace(0, 1, 2000), RIEMANN[name][2](dense, RIEMANN[name][1]), "k", lw=1, label="exact"
        )
        panel.plot(places, found, ".", label="100 cells")
        panel.set(title=name[0].upper() + name[1:], xlabel="x", ylabel=label)
        panel.legend(frameon=False)
    model = mg.Equation(SPOTS, mg.Grid([(0, 1)] * 2, 128, periodic=True))
    square.imshow(solved(model, 3000, {"F": 0.04})[1].T, origin="lower", extent=(0, 1, 0, 1))
    square.set(title="Gray-Scott, v", xlabel="x", ylabel="y")
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "equations.png", dpi=90)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (exact, speed, two_grids, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for study in parser.parse_args().studies:
        studies[study]()
