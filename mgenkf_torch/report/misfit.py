"""Says so when the readings could be followed only by doubting the model or the sensors."""

from collections.abc import Mapping
from typing import Any

from scipy.special import chdtr, chdtrc

# Parameters take up part of what a model lacks, so less noise is a sign of trouble with them.
_MUCH_NOISE, _MUCH_NOISE_WITH_PARAMETERS, _MUCH_SCATTER = 0.5, 0.2, 1.5
_SOUND_CHI_SQUARE, _CHANCE = (0.5, 2.0), 0.01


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
