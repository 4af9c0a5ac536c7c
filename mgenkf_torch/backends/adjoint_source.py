"""Writes the Numba source of a fused kernel's adjoint: the same steps, transposed and in reverse."""

from mgenkf_torch.backends.kernel_source import KernelWriter, indented, neighbour, weighted_sum
from mgenkf_torch.backends.structure import Structure


def _add(row: str, index: str, value: str) -> str:
    return f"store({row}, {index}, load({row}, {index}) + {value})"


def _transposed(row: str, rules: list[tuple[str, list[tuple[float, str]]]]) -> list[str]:
    lines = []
    for target, sources in reversed(rules):
        lines += [_add(row, index, f"{weight!r} * load({row}, {target})") for weight, index in sources]
        lines.append(f"store({row}, {target}, 0.0)")
    return lines


def _reverse_step(writer: KernelWriter) -> list[str]:
    """Turns `after`, the adjoint of a step's result, into that of its input."""
    per_node = [*writer.neighbours("old"), "seed = load(after, i)"]
    received: dict[int, list[tuple[float, str]]] = {0: [(1.0, "seed")]}
    for term, shape in enumerate(writer.structure.terms):
        field = f" * {neighbour(0)}" if shape.times_field else ""
        per_node += [
            f"seen{term} = seed * {writer.difference(term)}",
            _add(f"c{term}_adjoint", "i", f"seen{term}{field} * {writer.scale(term)!r}"),
            f"sent{term} = seed * {writer.coefficient(term)}{field}",
        ]
        if shape.times_field:
            received[0].append((1.0, f"seen{term} * {writer.coefficient(term)}"))
        for offset, weight in shape.stencil:
            received.setdefault(offset, []).append((weight / writer.scale(term), f"sent{term}"))
    per_node += [
        _add("before", f"i + {offset * writer.tile}", f"({weighted_sum(parts)})") for offset, parts in received.items()
    ]
    lines = _transposed("after", writer.outlet_rules())
    for side in writer.prescribed:
        end = writer.place(side, 0)
        lines += [f"store({side}_work, step * {writer.tile}, load(after, {end}))", f"store(after, {end}, 0.0)"]
    return [
        *lines,
        f"for i in range(left_end, right_end + {writer.tile}, {writer.tile}):",
        *indented(per_node),
        *_transposed("before", writer.ghost_rules()),
        f"for i in range(0, size, {writer.tile}):",
        *indented(["store(after, i, load(before, i))", "store(before, i, 0.0)"]),
    ]


def adjoint_source(structure: Structure, lanes: int) -> str:
    """Takes the forward kernel's inputs, the result's gradient, and an output for each input's gradient.

    It repeats the forward steps to have every intermediate state. Coefficient gradients are per node.
    """
    writer = KernelWriter(structure, lanes, tile=lanes)
    adjoints = [f"{name}_adjoint" for name in writer.coefficients]
    gradients = {"state": ("after", "left_end", "nodes")}
    gradients |= {name: (f"{name}_adjoint", "left_end", "nodes") for name in writer.coefficients}
    gradients |= {side: (f"{side}_work", "0", "steps") for side in writer.prescribed}
    setup = [f"{row} = aligned_zeros(size, state)" for row in ("before", "after", *adjoints)]
    per_tile = [
        *writer.gather_inputs("states"),
        "for step in range(steps):",
        *indented(
            ["old = states[step * size :]", "new = states[(step + 1) * size :]", *writer.step("old", "new", "step")]
        ),
        f"for i in range(0, size, {lanes}):",
        *indented(f"store({row}, i, 0.0)" for row in adjoints),
        *writer.gather("gradient", "after", "left_end", "nodes"),
        "for step in range(steps - 1, -1, -1):",
        *indented(["old = states[step * size :]", *_reverse_step(writer)]),
    ]
    for name, (work, start, count) in gradients.items():
        per_tile += writer.scatter(work, f"{name}_gradient", start, count)
    arguments = ["gradient", *(f"{name}_gradient" for name in gradients)]
    return writer.function(arguments, [*setup, "states = aligned_zeros((steps + 1) * size, state)"], per_tile)
