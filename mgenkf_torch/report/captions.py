"""What each figure shows, for a reader who did not make the run. The page has them in this order."""

import re

import xarray as xr

_CAPTIONS = {
    "skill": "The error over time, beside that of the model left alone and of persistence. Lower is better.",
    "parameters": "Each unknown as the readings came in, with a band of two standard deviations.",
    "laws": "Unknown laws, with a band that should hold 90% of the truth. Grey marks inputs that the model never met.",
    "fields": "The estimate of each unknown field, and how uncertain it is.",
    "profiles": "The unknown fields that vary along one axis only, each with a band that should hold 90% of the truth.",
    "state": "The estimate of each variable at the end{beside}.",
    "variables": "The estimate of each variable at the end{beside}.",
    "misfit": "Where and when the model misses the readings. Noise alone leaves no pattern. Grey bars give the shares.",
    "held_out": "Sensors that the estimate never saw. The closer the lines follow the dots, the better it predicts.",
    "fit": "The readings against the model before and after calibration. Most misfits should lie in the grey band.",
    "readings": "The estimate at a few sensors, beside what they read.",
    "forces": "The forces on the bodies over time.",
    "pairs": "Plausible values of the unknowns, two at a time. In a slanted cloud, one can stand in for the other.",
    "spectra": "The flow's energy by size, with large eddies on the left.",
    "iterations": "The misfit and the unknowns at each iteration. Both should settle, the misfit near 1.",
    "diagnostics": "Honest error bars have a spread near the error, flat ranks and χ² near 1. A low CRPS is good.",
    "correction": "The terms that the coarse model has learned in order to follow the fine one.",
    "inner": "How far the coarse model is from the fine one each time that it learns.",
}
_VORTICITY = "The flow's rotation at the end{beside}. Red turns anticlockwise, and blue clockwise."
_POSTERIOR = "Each unknown before the readings (grey) and after them (blue), with a closer view on the right."


def _kind(name: str) -> str:
    return re.sub(r"_\d+$", "", name)


def in_order(names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: (list(_CAPTIONS).index(_kind(name)), len(name), name))


def caption(name: str, dataset: xr.Dataset) -> str:
    if name != _kind(name) != "laws":
        return "The same, continued with other variables or in another plane through the sensors."
    if name == "parameters" and "iteration" in dataset.dims:
        return _POSTERIOR
    text = _VORTICITY if name == "state" and "vorticity_spread" in dataset else _CAPTIONS[_kind(name)]
    beside = ", beside the truth and their difference" if "true_state" in dataset else ", with its uncertainty"
    has_gaps = "{beside}" in text and ("solid" in dataset or {"cell_coarse", "cell_fine"} & set(dataset.dims))
    return text.format(beside=beside) + " Grey is outside the cells or solid." * bool(
        has_gaps and dataset.sizes.get("dimension", 1) > 1
    )
