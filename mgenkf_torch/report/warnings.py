"""Says why a run's result cannot be trusted, and what to do about it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import rank_filter
from scipy.special import chdtr, chdtrc

from mgenkf_torch.priors.parameters import Parameter

WINDOW = 12
_FEWEST, _TOO_LARGE = 5, 4.0
# Parameters take up part of what a model lacks, so less noise is a sign of trouble with them.
_MUCH_NOISE, _MUCH_NOISE_WITH_PARAMETERS, _MUCH_SCATTER = 0.5, 0.2, 1.5
_SOUND_CHI_SQUARE, _CHANCE = (0.5, 2.0), 0.01
_FEWEST_ANALYSES = 8
UNSEEN_SHARE = 0.9
FAR_TAIL = 3.2
"""In the prior's stds."""
UNSEEN_TEXT = (
    "the readings say next to nothing about {}, whose spread is still the prior's. Add sensors that it affects, "
    "or fix its value"
)
# Information shrinks a spread by at most 1.9 from one quarter of a run to the next, even a frequency's.
_COLLAPSE_PER_QUARTER = 2.5
_RUNAWAY, _STILL_GROWING = 10, 3
_MOST_NAMED = 5
_AFTER_DIVERGENCE = {
    "state": "Add inflation, localisation, members or an inner loop, or raise the std",
    "parameters": "The parameters do not explain the readings: free others, refine the coarse grid, or raise the std",
}


def divergence_warning(
    times: np.ndarray, ratios: np.ndarray, finished: bool = True, update: str = "state"
) -> str | None:
    """`ratios` are squared innovations over what was expected of them, about 1 in a sound filter.

    The filter is lost while most of the last few are too large. Being lost from the very start is a spin-up, and
    counts only if the run is `finished` without having found the readings.
    """
    window = min(WINDOW, len(ratios))
    if window < (_FEWEST if finished else WINDOW):
        return None
    levels = rank_filter(ratios, (window - 1) // 2, window)[window // 2 : len(ratios) - (window - 1) // 2]
    lost = levels > _TOO_LARGE
    # A spin-up that is ending hovers about the threshold, so it has ended only well below it.
    sound = np.flatnonzero(levels < _TOO_LARGE / 2)
    if len(sound):
        lost[: sound[0]] = False
    if not lost.any() or not (len(sound) or (finished and lost[-1])):
        return None
    first, last = np.flatnonzero(lost)[[0, -1]]
    began = first + int(np.argmax(ratios[first:] > _TOO_LARGE))
    until = "" if lost[-1] else f" to {times[last + window // 2]:.10g}"
    return (
        f"the filter has diverged: from t = {times[began]:.10g}{until} its innovations are "
        f"{np.median(levels[lost]) ** 0.5:.1f} times what its spread and the observation error explain. "
        + _AFTER_DIVERGENCE[update]
    )


def judged_series(table: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The times and ratios of the cycles that had an analysis."""
    ratios = table.get("innovation_ratio", np.zeros(len(table["time"])))
    return table["time"][ratios > 0], ratios[ratios > 0]


def _held_out_warning(scores: list[Mapping[str, Any]]) -> str | None:
    count = sum(each["readings"] for each in scores)
    total = sum(each["readings"] * each["chi_square"] for each in scores)
    if not count or _SOUND_CHI_SQUARE[0] <= total / count <= _SOUND_CHI_SQUARE[1]:
        return None
    if min(chdtr(count, total), chdtrc(count, total)) > _CHANCE:
        return None
    advice = (
        "too narrow there. The model lacks something; add it, or assimilate a sensor nearby"
        if total > count
        else "too wide there. Check whether the sensors' std is overstated"
    )
    return f"the {count} held-out readings have a chi-square of {total / count:.2g}, so the error bars are {advice}"


def misfit_warnings(summary: Mapping[str, Any]) -> list[str]:
    found = [_held_out_warning([each for each in summary.get("held_out", {}).values() if "chi_square" in each])]
    much_noise = _MUCH_NOISE_WITH_PARAMETERS if summary["parameters"] else _MUCH_NOISE
    if (noise := summary.get("noise_level", 0)) > much_noise:
        found.append(
            f"the model follows the readings only with noise of {noise:.2g} times the sensors' std in each cycle, so "
            "the estimates may be biased. Check its equation, boundaries and initial state, and refine its grids"
        )
    if (factor := summary.get("std_factor", 1)) > _MUCH_SCATTER:
        found.append(
            f"the readings scatter {factor:.1f} times as much as their stated std, which the run has allowed for. "
            "Raise the std, or look for what the model cannot follow"
        )
    return [each for each in found if each]


def listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def _collapses(std: np.ndarray) -> bool:
    half, three_quarters, last = std[[len(std) // 2, 3 * len(std) // 4, -1]]
    return last == 0 or half > _COLLAPSE_PER_QUARTER * three_quarters > _COLLAPSE_PER_QUARTER**2 * last


def parameter_warnings(dataset: xr.Dataset, priors: Mapping[str, Parameter]) -> list[str]:
    analysed = np.flatnonzero(dataset["innovation_ratio"].values > 0)
    if len(analysed) < _FEWEST_ANALYSES:
        return []
    collapsed, stuck, far, unseen = [], [], [], []
    means, stds = (dataset[name].values[analysed] for name in ("parameter_mean", "parameter_std"))
    owns = dataset["parameter_members_std"].values[analysed]
    for (name, prior), mean, std, own in zip(priors.items(), means[-1], stds.T, owns.T, strict=True):
        if not prior.std:
            continue
        room, centre, last = min(mean - prior.lower, prior.upper - mean), prior.mean, std[-1]
        # What was added for a misfit that has passed also shrinks fast.
        if _collapses(std) and _collapses(own):
            collapsed.append(name)
        elif room < 2 * last < prior.std / 2:
            stuck.append(name)
        elif abs(mean - centre) > FAR_TAIL * prior.std and room > prior.std:
            far.append(name)
        elif own[-1] > UNSEEN_SHARE * prior.std:
            unseen.append(name)
    texts = (
        "the spread of {} has collapsed, so its error bar is too small. Give it a walk, or use more members",
        "{} is stuck at a bound. Widen the bound if that makes sense; otherwise the model cannot fit the readings",
        "{} has left its prior far behind. If the prior was sound, it makes up for a fault of the model, and the state "
        "away from the sensors may be worse for that. Check the model, or hold out a sensor there",
        UNSEEN_TEXT,
    )
    groups = collapsed, stuck, far, unseen
    return [text.format(listed(names)) for text, names in zip(texts, groups, strict=True) if names]


def runaway_warning(spreads: np.ndarray, reached: np.ndarray, variables: np.ndarray) -> str | None:
    """`spreads` is `(snapshot, entry)`, and `reached` says whether a sensor acts on each entry."""
    for variable in np.unique(variables):
        near, far = (spreads[:, (variables == variable) & (reached == within)] for within in (True, False))
        if not (near.size and far.size):
            continue
        usual, largest = np.quantile(near[-1], 0.25), far[-1].max()
        if largest > _RUNAWAY * usual > 0 and largest > _STILL_GROWING * far[len(far) // 2].max():
            return (
                f"out of the sensors' reach the spread has grown to {largest / usual:.0f} times that near them, "
                "as inflation acts there and no analysis does. Use inflation.relaxation in place of the factor, or "
                "widen the localisation"
            )
    return None
