"""The flow solver's stage (stencil and pressure solve) against jax-cfd's, and on two threads against one."""

import contextlib
import functools
import importlib
import importlib.util
import math
import os
from collections.abc import Callable, Iterator

import torch

from mgenkf_torch.bench.timing import Lines, Setting, fastest, timed
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.navier_stokes import NavierStokes
from mgenkf_torch.flows.sides import BodyForce
from mgenkf_torch.kernels.threads import limited_to

_STAGES = 60
_BOX = ((0, 2 * math.pi), (0, 2 * math.pi))


def _first_state(grid: StaggeredGrid, members: int) -> torch.Tensor:
    return grid.admissible(0.3 * torch.randn(members, grid.size, generator=torch.Generator().manual_seed(0)))


def _ours(cells: int, members: int, device: str, backend: str = "auto") -> Callable[[], float]:
    grid, forces = StaggeredGrid(_BOX, cells), [BodyForce(1.0, "x", lambda x, y: torch.sin(4 * y))]
    model = NavierStokes(grid, 0.1 / cells, viscosity=1e-3, drag=0.1, forces=forces, backend=backend)
    state = _first_state(grid, members).to(device)
    return lambda: timed(lambda: model.advance(state, {}, 0, model.dt * _STAGES / 3))


def _jax_cfd(cells: int, members: int, transform: str) -> Callable[[], float]:
    """The same equations with its linear advection. One of its Euler steps is one stage."""
    jax = importlib.import_module("jax")
    jax.tree_map = jax.tree_util.tree_map  # type: ignore[attr-defined]
    cfd = importlib.import_module("jax_cfd.base")
    grid, ours = cfd.grids.Grid((cells, cells), domain=_BOX), StaggeredGrid(_BOX, cells)
    step = cfd.equations.semi_implicit_navier_stokes(
        density=1.0,
        viscosity=1e-3,
        dt=0.1 / cells,
        grid=grid,
        convect=cfd.advection.convect_linear,
        pressure_solve=functools.partial(cfd.pressure.solve_fast_diag, implementation=transform),
        forcing=cfd.forcings.simple_turbulence_forcing(grid, 1.0, 4, -0.1, "kolmogorov"),
    )
    sides = [cfd.boundaries.periodic_boundary_conditions(2)] * 2

    def advance(*velocity: object) -> list[object]:
        state = cfd.initial_conditions.wrap_variables(velocity, grid, sides)
        return [each.data for each in cfd.funcutils.repeated(step, _STAGES)(state)]

    compiled = jax.jit(jax.vmap(advance))
    velocity = [jax.numpy.asarray(each.numpy()) for each in ours.fields(_first_state(ours, members)).values()]
    return lambda: timed(lambda: jax.block_until_ready(compiled(*velocity)))


@contextlib.contextmanager
def _on_one_core() -> Iterator[None]:
    """JAX has no setting for its threads, but starts one for each core that the process may use."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def stage(setting: Setting) -> Lines:
    rounds = 3 if setting.quick else 15
    for cells, members in ((256, 1), (64, 32)):
        size, ours = f"{members} x {cells}²", _ours(cells, members, setting.device)
        if setting.device == "cpu":
            plain, fused = fastest(3, _ours(cells, members, "cpu", "torch"), ours)
            yield f"A flow's stage on {size}: the torch path over the fused one", plain / fused
        if importlib.util.find_spec("jax_cfd") is None or not hasattr(os, "sched_setaffinity"):
            yield f"jax-cfd's stage on {size} over ours", "needs Linux and `pip install jax-cfd`"
            continue
        with _on_one_core():
            own, *theirs = fastest(rounds, ours, *(_jax_cfd(cells, members, each) for each in ("rfft", "matmul")))
        yield f"jax-cfd's stage on {size} over ours", min(theirs) / own


def threads(setting: Setting) -> Lines:
    advance = _ours(512, 1, "cpu")

    def on(count: int) -> float:
        with limited_to(count):
            return advance()

    one, two = fastest(5 if setting.quick else 40, lambda: on(1), lambda: on(2))
    yield "A flow on 512²: one thread over two", one / two
