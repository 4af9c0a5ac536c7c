"""Whether a run has helped: its errors by variable, beside those of doing nothing."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.planning.plan import Plan
from mgenkf_torch.report.warnings import listed

TRUTH, HELD_OUT, FORECASTS, FITTED = "truth", "held-out readings", "forecasts", "fitted readings"
BASELINES = {"left_alone": "the model left alone", "persistence": "persistence"}
PARTS = ("count", "noise", "estimate", *BASELINES, *(f"chance_{name}" for name in BASELINES))
"""Sums over what was scored: of the readings' variance, of each squared error, and of the variance that the readings'
noise gives to the difference between the estimate's squared error and a baseline's."""

# Errors within this share of each other, or within this many stds of chance, are no different.
_MARGIN, _CHANCE = 0.05, 2.0
_PHRASES = {TRUTH: "against the truth", HELD_OUT: "at the held-out sensors", FORECASTS: "in its forecasts"}


class Score(NamedTuple):
    basis: str
    variable: str


def variable_names(space: Space) -> list[str]:
    """Those that are only numbered are called u, or u0, u1 and so on."""
    return [f"u{name * (len(space.names) > 1)}" if name.isdecimal() else name for name in space.names]


def sensor_groups(sensors: Sensors, space: Space | None) -> tuple[list[str], np.ndarray]:
    """The names of the quantities that are read, and `(sensor, quantity)`: which sensor reads each."""
    names = np.full(len(sensors), "readings", dtype=object)
    if space is not None and sensors.of_state and sensors.of_state.reads_variables:
        suffix = "" if sensors.of_state.direct else ", as read"
        names[:] = np.array([name + suffix for name in variable_names(space)])[sensors.numbers_on(space)]
    names = np.where(sensors.outputs != "", sensors.outputs, names)
    distinct = list(dict.fromkeys(names.tolist()))
    return distinct, names[:, None] == np.array(distinct)


def _sums(squares: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*squares), -2)


def reading_sums(values: Tensor, std: Tensor, estimate: Tensor, baselines: Sequence[Tensor], groups: Tensor) -> Tensor:
    """From `(..., sensor)`, with NaN for a missing value, to `(..., quantity, part)`. A baseline may be NaN."""
    errors = [(each - values).square() for each in (estimate, *baselines)]
    chances = [(2 * std * (estimate - each)).square() for each in baselines]
    squares = _sums([torch.ones_like(values), std.square(), *errors, *chances])
    # Unlike a product of matrices, these sums do not depend on how many rows are reduced together.
    counted = (errors[0].isfinite() & (group > 0).to(values.device) for group in groups.T)
    return torch.stack([squares.where(each.unsqueeze(-2), 0).sum(-1) for each in counted], -2)


def scored_variables(space: Space) -> list[int]:
    """A grid's derived variables are left out: a truth of another kind may not have them."""
    return [number for number, each in enumerate(space.layout) if isinstance(space, Mesh) or not each.derived]


def mean_squares(field: Tensor, space: Space) -> Tensor:
    """Over the volume, for each scored variable of flat fields."""
    shares = field.new_tensor(space.site_volumes / space.site_volumes.sum()) if isinstance(space, Mesh) else None
    parts = [space.split(field.square())[number] for number in scored_variables(space)]
    return torch.stack([part.mean(-1) if shares is None else (part * shares).sum(-1) for part in parts], -1)


def truth_sums(estimate: Tensor, baselines: Sequence[Tensor], size: Tensor | float = 0.0) -> Tensor:
    """From `mean_squares` of the errors to `(..., variable, part)`. Rounding of the fields' `size` counts as chance."""
    zero = torch.zeros_like(estimate)
    rounding = zero + ((100 * torch.finfo(zero.dtype).eps) ** 2 * size) ** 2
    return _sums([zero + 1, zero, estimate, *baselines, rounding, rounding]).mT


def _compared(sums: Mapping[str, float], baseline: str) -> str:
    ours, theirs = sums["estimate"], sums[baseline]
    if not (sums["count"] and math.isfinite(ours + theirs)):
        return "unknown"
    # The readings' own noise is in both, and would hide any ratio.
    lower, higher = (max(each - sums["noise"], 0) for each in sorted((ours, theirs)))
    clear = abs(ours - theirs) > _CHANCE * math.sqrt(sums[f"chance_{baseline}"])
    if not (clear and higher >= (1 + _MARGIN) ** 2 * lower):
        return "no different"
    return "worse" if ours > theirs else "better"


def _row(score: Score, sums: np.ndarray) -> dict[str, Any]:
    named = dict(zip(PARTS, sums.tolist(), strict=True))
    row: dict[str, Any] = {"variable": score.variable, "on": score.basis, "count": round(named["count"])}
    for name in ("estimate", *BASELINES):
        row |= {name: math.sqrt(named[name] / named["count"])} if math.isfinite(named[name]) else {}
    return row | {f"against_{name}": _compared(named, name) for name in BASELINES}


def _rows(scores: Sequence[Score], sums: np.ndarray) -> list[dict[str, Any]]:
    """Held-out readings of a variable take the place of the others."""
    counted = [(score, own) for score, own in zip(scores, sums, strict=True) if own[0] > 0]
    held = {score.variable for score, _ in counted if score.basis == HELD_OUT}
    return [_row(*each) for each in counted if each[0].basis in (TRUTH, HELD_OUT) or each[0].variable not in held]


def _harm(rows: Iterable[Mapping[str, Any]], baselines: Iterable[str], when: str) -> str | None:
    """The worst of it, and the variables that it concerns."""
    losses = [(row, name) for row in rows for name in baselines if row[f"against_{name}"] == "worse"]
    if not losses:
        return None
    row, name = min(losses, key=lambda loss: loss[0][loss[1]] / loss[0]["estimate"])
    others = list(dict.fromkeys(each["variable"] for each, _ in losses if each["variable"] != row["variable"]))
    # Errors that are mostly the readings' noise may differ only in a later digit.
    digits = next((count for count in range(3, 8) if f"{row['estimate']:.{count}g}" != f"{row[name]:.{count}g}"), 8)
    return (
        f"the run did worse than doing nothing{when}: {_PHRASES.get(row['on'], 'at the sensors')} its error of "
        f"{row['variable']} is {row['estimate']:.{digits}g}, and that of {BASELINES[name]} {row[name]:.{digits}g}"
        + f". It is also worse in {listed(others)}"
        * bool(others)
    )


def judged(
    scores: Sequence[Score],
    sums: np.ndarray,
    left_alone: str | None,
    when: str = "",
    other_spans: Mapping[str, np.ndarray] | None = None,
    restrained: bool = False,
) -> dict[str, Any]:
    """A summary's `skill`, from `(score, part)`. `left_alone` is the level that was: `fine`, or `coarse` in its place.

    Doing worse than that run counts in the `other_spans` too, whose keys say when they were. A `restrained` run ends
    with that run as its estimate.
    """
    rows = _rows(scores, sums)
    harms = [_harm(rows, BASELINES, when)]
    harms += [_harm(_rows(scores, own), ["left_alone"], span) for span, own in (other_spans or {}).items()]
    name = "left_alone" if any("left_alone" in row for row in rows) else "persistence"
    gains = [row for row in rows if row[f"against_{name}"] == "better"]
    rival = BASELINES[name].replace("model", "coarse model" if left_alone == "coarse" else "model")
    if harm := next(filter(None, harms), None):
        only_persistence = gains and name == "left_alone" and not _harm(rows, [name], when) and harm == harms[0]
        verdict, text = "worse", harm + f". It did better than {rival}" * bool(only_persistence)
    elif gains:
        shares = [row["estimate"] / row[name] for row in gains if row["on"] == gains[0]["on"]]
        span = " to ".join(dict.fromkeys(f"{each:.2g}" for each in (min(shares), max(shares))))
        better = listed([row["variable"] for row in gains if row["on"] == gains[0]["on"]])
        where = _PHRASES.get(gains[0]["on"], "at the sensors that it was fitted to")
        verdict, text = "better", f"the run helped: {where} its error of {better} is {span} times that of {rival}"
    elif any(row[f"against_{name}"] != "unknown" for row in rows):
        verdict, text = "no different", f"the run did neither clearly better nor worse than {rival}"
    else:
        verdict, text = "unknown", "there is nothing to score the run on"
    text = f"{text[0].upper()}{text[1:]}."
    if left_alone == "coarse" and name == "left_alone" and verdict == "better":
        text += " The finer grid accounts for part of that."
    if left_alone and name != "left_alone" and rows:
        text += " Left alone, the model failed."
    if restrained:
        text += " Its last state is that of the model left alone, as the filter has not clearly moved from there."
    return {"verdict": verdict, "text": text, "left_alone": left_alone, "over": when.strip(), "rows": rows}


def remedy(skill: Mapping[str, Any], plan: Plan) -> str:
    """What to try after a filter has done harm."""
    verdicts = [row["against_left_alone"] for row in skill["rows"]]
    if "worse" not in verdicts and any(row["against_persistence"] == "worse" for row in skill["rows"]):
        return "The model cannot follow the readings: check its equation and boundaries, or assimilate more sensors"
    advice = "Add sensors where the error is, check the model and the priors, or refine the coarse grid"
    if plan.update == "state" and plan.model.grid.delicate and plan.has_numbers:
        return f"Try outer.update: parameters, in place of any setting that acts on the state. {advice}"
    return advice


def harm_warning(skill: Mapping[str, Any], advice: str) -> str | None:
    text = skill["text"]
    return f"{text[0].lower()}{text[1:]} {advice}" if skill["verdict"] == "worse" else None


def skill_table(skill: Mapping[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """A header and rows to show."""
    alone = "coarse model left alone" if skill["left_alone"] == "coarse" else "model left alone"
    labels = {"estimate": "this run", "left_alone": alone, "persistence": "persistence"}
    shown = {name: label for name, label in labels.items() if any(name in row for row in skill["rows"])}
    rows = []
    for row in skill["rows"]:
        said = [row[f"against_{name}"] for name in BASELINES]
        verdict = "worse" if "worse" in said else next((each for each in said if each != "unknown"), "unknown")
        rows.append([row["variable"], row["on"], *(row.get(name, "") for name in shown), verdict])
    return [f"RMS error {skill['over']}".strip(), "on", *shown.values(), ""], rows
