"""A user's model in two dimensions with two variables per node: a forced, rotating current carried by a wind."""

import math

import torch

import mgenkf_torch as mg

INTERVAL = 0.1


def model(cells):
    """First-order upwind, which on a coarse grid damps the flow badly."""
    grid = mg.Grid([(0, 1), (0, 1)], cells, periodic=True, variables=2)
    x, y = torch.meshgrid(*map(torch.from_numpy, grid.axes), indexing="ij")
    pattern = torch.stack([torch.sin(2 * math.pi * x), torch.cos(2 * math.pi * (x - y))])

    def advance(state, parameters, start, stop):
        steps = math.ceil((stop - start) / (0.8 * grid.dx))
        dt = (stop - start) / steps
        for _ in range(steps):
            transport = (0.6 * (state - state.roll(1, -2)) + 0.3 * (state - state.roll(1, -1))) / grid.dx
            u, v = state.unbind(-3)
            state = state + dt * (
                parameters["forcing"] * pattern + 2 * torch.stack([v, -u], -3) - 0.5 * state - transport
            )
        return state

    return mg.TorchModel(advance, grid, autonomous=True)


def summary(inner_loop, seed, end_time=20):
    fine, coarse = model(32), model(8)
    sensors = mg.Sensors([(0.2, 0.3), (0.7, 0.55), (0.4, 0.9), (0.85, 0.1)], variable=[0, 1, 0, 1])
    twin = mg.Twin(
        fine, 0.0, truth={"forcing": 1}, sensors=sensors, interval=INTERVAL, std=0.02, end_time=end_time, seed=seed
    )
    options = {"parameters": {"forcing": mg.Parameter(0.7, 0.2)}, "members": 40, "seed": seed}
    if inner_loop:
        stencil = mg.Neural(coarse, INTERVAL, depth=0, kernel=3, conservative=False)
        options |= {"correction": stencil, "inner": mg.Iterated(horizon=16, replay=32)}
    return mg.assimilate(mg.MGEnKF(fine, coarse, 0.0, **options), twin).summary


if __name__ == "__main__":
    for inner_loop in (False, True):
        for seed in (400, 401, 402):
            result = summary(inner_loop, seed)
            forcing, errors = result["parameters"]["forcing"]["mean"], result["rmse"]
            print(f"inner loop {inner_loop}: forcing {forcing:.3f}, RMS errors {errors}")
