"""The output of OpenFOAM's `probes` function: scalars, or vectors and tensors in brackets."""

import re
from itertools import takewhile

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.layout import Line, lines_of
from mgenkf_torch.io.tables.numbers import number_or_none
from mgenkf_torch.io.tables.options import AXES, TableOptions, axis_numbers
from mgenkf_torch.io.tables.rows import Rows, without_comments
from mgenkf_torch.io.tables.table import Table

_PROBE = re.compile(r"\s*#\s*probe\s+(\d+)\s*\(([^)]*)\)", re.I)
_OLD_AXIS = re.compile(r"\s*#\s*([xyz])((?:\s+[-+.\d]\S*)+)\s*$", re.I)
# A probe outside the mesh reads -1e300, or -1e37 in single precision.
_NOT_FOUND = -1e36


def _locations(header: list[Line], label: str) -> dict[str, list[float]]:
    entries = [(line, match[1], match[2].split()) for line in header if (match := _PROBE.match(line.text))]
    old = {match[1].lower(): match[2].split() for line in header if (match := _OLD_AXIS.match(line.text))}
    if not entries and len(old) == 3:
        points = zip(*(old[axis] for axis in AXES), strict=False)
        entries = [(header[0], str(index), list(point)) for index, point in enumerate(points)]
    locations: dict[str, list[float]] = {}
    for line, name, cells in entries:
        point = [value for cell in cells if (value := number_or_none(cell)) is not None]
        require(
            len(cells) == len(point) == 3 and name not in locations,
            f"{label}, line {line.number}: probe {name} is repeated or has no position (x y z); correct the header",
        )
        locations[name] = point
    return locations


def probe_table(text: str, label: str, options: TableOptions) -> Table | None:
    """`None` if the text is not a probe file."""
    header = list(takewhile(lambda line: line.text.lstrip()[:1] in ("#", ""), lines_of(text)))
    locations = _locations(header, label)
    if not locations:
        return None
    body = without_comments(text[header[-1].offset + len(header[-1].text) + 1 :])
    require(body.strip(), f"{label} has probes but no readings; give the file of a run that has written some")
    bracket = re.search(r"\(([^)]*)\)", next(lines_of(body)).text)
    size = max(1, len(bracket[1].split())) if bracket else 1
    components = axis_numbers("component", options.component) or ([0] if size == 1 else [])
    require(
        components and max(components) < size,
        f"{label} has {size} components per probe; set component to a number from 0 to {size - 1} (x, y, z are 0 to 2)",
    )
    if bracket and not body.rstrip().endswith(")"):
        line = len(header) + body.rstrip().count("\n") + 1
        raise InputError(f"{label}, line {line}: the row is cut short; complete or delete it")
    width = 1 + size * len(locations)
    rows = Rows(body.replace("(", " ").replace(")", " "), label, len(header) + 1, " ", width, width)
    frame = rows.parse(options.decimal or ".")
    names, kept, positions, variables = ["time"], [0], {}, {}
    for variable, component in enumerate(components):
        suffix = "" if len(components) == 1 else f".{AXES[component] if size == 3 else component}"
        for probe, (name, point) in enumerate(locations.items()):
            positions[len(names)], variables[len(names)] = point, variable
            names.append(name + suffix)
            kept.append(1 + probe * size + component)
    cells = frame[kept]
    numeric = cells.select_dtypes("float")
    if (numeric < _NOT_FOUND).any(axis=None):
        cells = cells.mask((numeric < _NOT_FOUND).reindex(columns=cells.columns, fill_value=False))
    picked = f", of whose {size} components {components} are used" if bracket else ""
    notes = [f"It holds {len(cells):,} rows of {len(locations)} OpenFOAM probes{picked}."]
    table = Table(label, names, cells, options, lambda row: rows.line_of(cells.index[row]), notes, options.decimal)
    table.positions, table.variables = positions, variables
    return table
