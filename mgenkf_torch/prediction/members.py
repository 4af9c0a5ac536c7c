"""The members that a result keeps, of its posterior or its prior. They need nothing else to be run on any grid."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.errors import require
from mgenkf_torch.numerics.space import Space, Variable
from mgenkf_torch.priors.fields import interpolation
from mgenkf_torch.priors.laws import Law, law_of

_KNOTS, _REACH = 513, 6


class Table(NamedTuple):
    """A prior's `values` at even scores from `low` to `high`. It serves for any prior, also for a user's own."""

    low: float
    high: float
    values: Tensor

    @classmethod
    def of(cls, value: Callable[[Tensor], Tensor], scores: Tensor) -> "Table":
        margin = _REACH * float(scores.std(0).max())
        low, high = float(scores.min()) - margin, float(scores.max()) + margin
        return cls(low, high, value(torch.linspace(low, high, _KNOTS, dtype=torch.float64)))

    def __call__(self, scores: Tensor) -> Tensor:
        last = len(self.values) - 1
        places = ((scores - self.low) * (last / (self.high - self.low or 1))).clamp(0, last)
        left = places.long().clamp(max=last - 1)
        return self.values[left].lerp(self.values[left + 1], places - left)


class Places(NamedTuple):
    """Where the entries of a field or a state lie. They have some `axes` of the `domain`."""

    variables: list[Variable]
    axes: list[int]
    domain: list[list[float]]

    @classmethod
    def of_state(cls, grid: Space) -> "Places":
        return cls(list(grid.layout), list(range(grid.dimensions)), grid.domain.tolist())

    def _moved(self, values: Tensor, own: Variable, grid: Space, wanted: Variable, what: str) -> Tensor:
        # The cells of a coarse mesh may end well inside the walls of a finer one.
        domain = np.array(self.domain)
        slack = np.diff(domain) * [-1, 1] * (1e-9 if own.axes else own.size ** (-1 / len(self.axes)))
        low, high = (domain + slack).T
        fits = max(self.axes) < grid.dimensions and ((low <= (at := wanted.points[:, self.axes])) & (at <= high)).all()
        require(
            fits,
            f"{what} was estimated within {self.domain}, and the model's domain is {grid.domain.tolist()}; "
            "use a model within that, or give another in its place",
        )
        return interpolation(own, self.axes, grid, wanted)(values)

    def field_on(self, grid: Space, values: Tensor, name: str) -> Tensor:
        return self._moved(values, self.variables[0], grid, grid.sites, f"the field '{name}'")

    def state_on(self, grid: Space, values: Tensor) -> Tensor:
        parts = values.split([each.size for each in self.variables], -1)
        known = {each.name: (part, each) for each, part in zip(self.variables, parts, strict=True)}
        if len(known) == len(grid.layout) == 1:
            known = {grid.names[0]: (values, self.variables[0])}
        moved = []
        for wanted in grid.layout:
            if wanted.derived and not (wanted.name in known and known[wanted.name][1].size == wanted.size):
                moved.append(values.new_zeros(*values.shape[:-1], wanted.size))
            elif wanted.derived:
                moved.append(known[wanted.name][0])
            else:
                require(
                    wanted.name in known,
                    f"the result's state has {', '.join(known)}, and the model's also {wanted.name}; give initial",
                )
                moved.append(self._moved(*known[wanted.name], grid, wanted, "the first state"))
        return torch.cat(moved, -1)


class Unknown(NamedTuple):
    """A number, a law, or with `places` a field. `scores` are `(member, column)`."""

    scores: Tensor
    prior: Table | Law
    places: Places | None = None

    def on(self, grid: Space | None, name: str) -> Any:
        """As a model on that grid takes it."""
        if isinstance(self.prior, Law):
            return self.prior.members(name, self.scores)
        if self.places is None:
            return self.prior(self.scores)
        require(grid is not None, f"'{name}' is a field, which needs a grid to lie on; give one")
        assert grid is not None
        return self.prior(self.places.field_on(grid, self.scores, name))


class Field(NamedTuple):
    values: Tensor
    places: Places

    def on(self, grid: Space) -> Tensor:
        return self.places.state_on(grid, self.values)


@dataclass(frozen=True, kw_only=True)
class Start:
    """How the result's own case goes: from this `state` at this `time`. It is predicted `since` a time."""

    state: Field
    time: float
    since: float
    steady: bool = False
    running: bool = False
    """Whether it is a filter's last state, and not a first one."""
    overrides_model: bool = False
    """Whether it was given in place of a first state that the model brought."""


@dataclass(frozen=True)
class Members:
    """Row by row they belong together. `offsets` are each one's departure from the first state."""

    unknowns: Mapping[str, Unknown]
    offsets: Field | None
    start: Start | None
    normal: bool
    """Whether they stand for a normal distribution of the scores, from which any number may be drawn."""

    @property
    def _blocks(self) -> list[Tensor]:
        return [each.scores for each in self.unknowns.values()] + ([self.offsets.values] if self.offsets else [])

    @property
    def rows(self) -> Tensor:
        """`(member, column)`. If nothing is unknown, there is one member."""
        return torch.cat(self._blocks, -1) if self._blocks else torch.zeros(1, 0, dtype=torch.float64)

    def with_rows(self, rows: Tensor) -> "Members":
        blocks = iter(rows.split([each.shape[-1] for each in self._blocks], -1) if self._blocks else ())
        unknowns = {name: each._replace(scores=next(blocks)) for name, each in self.unknowns.items()}
        return replace(self, unknowns=unknowns, offsets=self.offsets and self.offsets._replace(values=next(blocks)))

    def variables(self, kind: str) -> dict[str, Any]:
        """For `results.nc`: the rows, and one array that holds all else, with a layout that says what is where."""
        arrays: list[np.ndarray] = []

        def packed(values: Any) -> list[int]:
            arrays.append(np.asarray(values, np.float64))
            return [sum(each.size for each in arrays[:-1]), *arrays[-1].shape]

        scattered: dict[int, list[int]] = {}

        def of_variable(variable: Variable) -> dict[str, Any]:
            if not variable.axes and id(variable.places) not in scattered:
                scattered[id(variable.places)] = packed(variable.places)
            axes = list(map(packed, variable.axes))
            return {"name": variable.name, "axes": axes, "places": None if axes else scattered[id(variable.places)]}

        def of_places(places: Places | None) -> Any:
            return places and [list(map(of_variable, places.variables)), places.axes, places.domain]

        def of_unknown(unknown: Unknown) -> dict[str, Any]:
            prior = unknown.prior
            own = {"law": prior.settings} if isinstance(prior, Law) else {"table": [*prior[:2], packed(prior.values)]}
            return own | {"width": unknown.scores.shape[-1], "places": of_places(unknown.places)}

        layout: dict[str, Any] = {"unknowns": {name: of_unknown(each) for name, each in self.unknowns.items()}}
        layout |= {"offsets": self.offsets and of_places(self.offsets.places), "normal": self.normal}
        if start := self.start:
            layout["start"] = vars(start) | {"state": [packed(start.state.values), of_places(start.state.places)]}
        rest = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
        return {
            f"{kind}_members": ([f"{kind}_row", f"{kind}_column"], self.rows.numpy(), {"layout": json.dumps(layout)}),
            f"{kind}_tables": (f"{kind}_entry", rest),
        }


def stored_members(dataset: xr.Dataset, kind: str) -> Members | None:
    """`kind` is `posterior`, `prior`, or `unwidened`: the posterior before it was widened for a misfit."""
    if f"{kind}_members" not in dataset:
        return None
    layout, rest = json.loads(dataset[f"{kind}_members"].attrs["layout"]), dataset[f"{kind}_tables"].values

    def unpacked(first: int, *shape: int) -> np.ndarray:
        return rest[first : first + int(np.prod(shape))].reshape(shape).copy()

    def variable(name: str, axes: list[list[int]], places: list[int] | None) -> Variable:
        return Variable(name, tuple(unpacked(*each) for each in axes), places=unpacked(*places) if places else None)

    def places_of(given: list[Any]) -> Places:
        return Places([variable(**each) for each in given[0]], *given[1:])

    rows, unknowns = torch.tensor(dataset[f"{kind}_members"].values, dtype=torch.float64), {}
    for name, own in layout["unknowns"].items():
        scores, rows = rows.tensor_split([own["width"]], -1)
        if "law" in own:
            unknowns[name] = Unknown(scores, law_of(own["law"]))
        else:
            low, high, values = own["table"]
            table = Table(low, high, torch.tensor(unpacked(*values)))
            unknowns[name] = Unknown(scores, table, own["places"] and places_of(own["places"]))
    if start := layout.get("start"):
        values, places = start["state"]
        start = Start(**start | {"state": Field(torch.tensor(unpacked(*values)), places_of(places))})
    return Members(unknowns, layout["offsets"] and Field(rows, places_of(layout["offsets"])), start, layout["normal"])
