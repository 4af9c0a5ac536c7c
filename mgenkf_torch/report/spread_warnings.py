"""Names a spread that cannot be trusted, with what to do about it."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mgenkf_torch.priors.parameters import Parameter

_FEWEST_ANALYSES = 8
UNSEEN_SHARE = 0.9
UNSEEN_TEXT = (
    "the readings say next to nothing about {}, whose spread is still the prior's. Add sensors that it affects, "
    "or fix its value"
)
# Information shrinks a spread by at most 1.9 from one quarter of a run to the next, even a frequency's.
_COLLAPSE_PER_QUARTER = 2.5
_RUNAWAY, _STILL_GROWING = 10, 3
_MOST_NAMED = 5


def listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def parameter_warnings(dataset: xr.Dataset, priors: Mapping[str, Parameter]) -> list[str]:
    analysed = np.flatnonzero(dataset["innovation_ratio"].values > 0)
    if len(analysed) < _FEWEST_ANALYSES:
        return []
    collapsed, stuck, unseen = [], [], []
    means, stds = (dataset[name].values[analysed] for name in ("parameter_mean", "parameter_std"))
    for (name, prior), mean, std in zip(priors.items(), means[-1], stds.T, strict=True):
        if not prior.std:
            continue
        half, three_quarters, last = std[[len(std) // 2, 3 * len(std) // 4, -1]]
        if last == 0 or half > _COLLAPSE_PER_QUARTER * three_quarters > _COLLAPSE_PER_QUARTER**2 * last:
            collapsed.append(name)
        elif min(mean - prior.lower, prior.upper - mean) < 2 * last < prior.std / 2:
            stuck.append(name)
        elif last > UNSEEN_SHARE * prior.std:
            unseen.append(name)
    texts = (
        "the spread of {} has collapsed, so its error bar is too small. Give it a walk, or use more members",
        "{} is stuck at a bound. Widen the bound if that makes sense; otherwise the model cannot fit the readings",
        UNSEEN_TEXT,
    )
    return [text.format(listed(names)) for text, names in zip(texts, (collapsed, stuck, unseen), strict=True) if names]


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
