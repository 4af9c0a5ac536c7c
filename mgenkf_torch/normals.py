"""NumPy's normal draws from SFC64 generators, to rounding, for a whole batch in one call.

It is the same ziggurat (Marsaglia and Tsang, 2000). NumPy branches on each draw's sign, which triples its time.
"""

import math

import numpy as np

from mgenkf_torch.native import jit

_LAYERS, _TAIL = 256, 3.6541528853610088


def _ziggurat() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Layers of equal area: each one's signed width per unit of 52 bits, the bits that surely fit, and its floor."""
    area = _TAIL * math.exp(-(_TAIL**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = np.full(_LAYERS, _TAIL)
    for layer in range(_LAYERS - 1, 1, -1):
        edges[layer - 1] = math.sqrt(-2 * math.log(area / edges[layer] + math.exp(-(edges[layer] ** 2) / 2)))
    edges[0] = 0
    floors, widths = np.exp(-(edges**2) / 2), np.r_[area * math.exp(_TAIL**2 / 2), edges[1:]]
    return np.r_[widths, -widths] / 2**52, (np.roll(edges, 1) / widths * 2**52).astype(np.int64), floors


_WIDTHS, _SURELY_INSIDE, _FLOORS = _ziggurat()

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@jit
def _next(state: State) -> tuple[np.uint64, State]:
    a, b, c, count = state
    bits, turned = a + b + count, (c << np.uint64(24)) | (c >> np.uint64(40))
    return bits, (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + bits, count + np.uint64(1))


@jit
def _uniform(state: State) -> tuple[float, State]:
    bits, state = _next(state)
    return float(bits >> np.uint64(11)) * 2.0**-53, state


@jit
def _at_the_edge(value: float, layer: int, size: int, state: State) -> tuple[float, State]:
    """One draw in a hundred comes here. NaN means that it is rejected."""
    first, state = _uniform(state)
    if layer:
        height = _FLOORS[layer] + first * (_FLOORS[layer - 1] - _FLOORS[layer])
        return value if height < math.exp(-value * value / 2) else math.nan, state
    while True:
        second, state = _uniform(state)
        beyond = -math.log1p(-first) / _TAIL
        if -2 * math.log1p(-second) > beyond * beyond:
            return -(_TAIL + beyond) if size & 256 else _TAIL + beyond, state
        first, state = _uniform(state)


@jit
def fill_normal(first: int, last: int, states: np.ndarray, centred: bool, out: np.ndarray) -> None:
    """`out[experiment]`, `(draw, row, column)`, from the generator in `states[experiment]`."""
    rows, columns = out.shape[2:]
    for experiment in range(first, last):
        state = states[experiment, 0], states[experiment, 1], states[experiment, 2], states[experiment, 3]
        for number in range(out.shape[1]):
            draw = out[experiment, number]
            flat, filled, means = draw.reshape(-1), 0, np.zeros(columns)
            while filled < len(flat):
                bits, state = _next(state)
                layer, size = bits & np.uint64(255), np.int64((bits >> np.uint64(9)) & np.uint64(2**52 - 1))
                value = size * _WIDTHS[bits & np.uint64(511)]
                if size >= _SURELY_INSIDE[layer]:
                    value, state = _at_the_edge(value, np.int64(layer), size, state)
                    if math.isnan(value):
                        continue
                flat[np.uintp(filled)] = value
                filled += 1
            for row in range(rows * centred):
                for column in range(columns):
                    means[column] += draw[row, column] * (1 / rows)
            for row in range(rows * centred):
                for column in range(columns):
                    draw[row, column] -= means[column]
