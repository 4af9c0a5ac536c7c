"""Writes the scheme out as the source of two vectorised kernels: the eddy viscosity, and a Runge-Kutta stage."""

import functools
from typing import Any

import numpy as np

from mgenkf_torch.flows import scheme
from mgenkf_torch.flows.scheme import EDDY, EDDY_SOURCES, Line, Structure, View
from mgenkf_torch.kernels.tracing import Program, Traced

_HEAD = """\
import numba
from numba import types

from mgenkf_torch.kernels.cache import cached
from mgenkf_torch.kernels.simd import load, magnitude, root, store

REALS, INTEGERS = types.CPointer(types.{dtype}), types.CPointer(types.int64)


@cached(numba.cfunc, types.void(*[REALS] * 7, *[INTEGERS] * 2, *[types.int64] * 2, *[types.float64] * 2))
def kernel(first_, given_, made_, eddy_, profiles_, values, inverse, sizes, starts, low, high, kept, dt):
    first, given, made = numba.carray(first_, 1), numba.carray(given_, 1), numba.carray(made_, 1)
    eddy, profiles = numba.carray(eddy_, 1), numba.carray(profiles_, 1)
    length, size, stride0, stride1 = sizes[0], sizes[1], sizes[2], sizes[3]
"""


def _view(program: Program, shift: np.ndarray) -> View:
    def at(field: int | str, offset: np.ndarray) -> Traced:
        *leading, last = (offset + shift).tolist()
        rows = "".join(f" + {count} * stride{axis}" for axis, count in enumerate(leading) if count)
        array, start = ("eddy", "at") if field == EDDY else ("given", f"at + {field} * size")
        return program.value(f"load({array}, {start}{rows} + {last})", True)

    return at


def _flux(at: View, component: int, axis: int, given: dict[str, Any], inverse: list[Any]) -> Any:
    steps = np.eye(len(inverse), dtype=int)

    def line(field: int, along: int) -> Line:
        return lambda count: at(field, count * steps[along])

    carried, carrier = (scheme.sums(line(*pair), "gamma" in given) for pair in ((component, axis), (axis, component)))
    flux = scheme.momentum_flux(line(component, axis), carried, carrier, scheme.flux_factors(given, inverse[axis]))
    return flux - scheme.eddy_stress(at, component, axis, inverse) if EDDY_SOURCES & given.keys() else flux


def _stage(program: Program, structure: Structure, given: dict[str, Any], inverse: list[Any], first: int) -> None:
    steps = np.eye(structure.dimensions, dtype=int)
    here, kept, dt = _view(program, 0 * steps[0]), program.value("kept", False), program.value("dt", False)
    for component in range(structure.dimensions):
        own, profiles = here(component, 0 * steps[0]), 0
        changed = own * (1 - dt * given["drag"]) if "drag" in given else own
        for axis, step in enumerate(steps):
            low, high = (_flux(_view(program, at), component, axis, given, inverse) for at in (0 * step, step))
            changed = changed + (dt * inverse[axis]) * (low - high)
        for column, (axis, shaped) in enumerate(structure.forces, first):
            if axis == component:
                push = dt * program.value(f"values[{column}]", False)
                changed += push * program.value(f"load(profiles, at + {profiles} * size)", True) if shaped else push
            profiles += shaped
        made = (1 - kept) * changed + kept * program.value(f"load(first, at + {component} * size)", True)
        program.inside.append(f"store(made, at + {component} * size, {made})")


@functools.cache
def kernel_source(structure: Structure, first_force_column: int, dtype: str, lanes: int, eddy: bool) -> str:
    program, first = Program(), first_force_column + len(structure.forces)
    given = {name: program.value(f"values[{at}]", False) for at, name in enumerate(structure.coefficients, first)}
    inverse = [program.value(f"inverse[{axis}]", False) for axis in range(structure.dimensions)]
    if eddy:
        # Its shape follows the forces' profiles.
        place = f"at + {sum(shaped for _, shaped in structure.forces)} * size"
        shape = program.value(f"load(profiles, {place})", True) if "eddy_viscosity" in given else None
        viscosity = scheme.eddy_viscosity(_view(program, np.zeros(structure.dimensions, int)), given, inverse, shape)
        program.inside.append(f"store(eddy, at, {viscosity})")
    else:
        _stage(program, structure, given, inverse, first_force_column)
    cells = "starts[row] - 1, starts[row] + length + 1" if eddy else "starts[row], starts[row] + length"
    lines = program.lines(["for row in range(low, high):", f"for at in range({cells}, {lanes}):"])
    return _HEAD.format(dtype=dtype) + "".join(f"    {line}\n" for line in lines)
