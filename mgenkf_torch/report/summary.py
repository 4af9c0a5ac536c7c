"""The few figures that sum up one experiment."""

from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.report.fields import field_scores
from mgenkf_torch.report.laws import law_scores
from mgenkf_torch.report.misfit_map import misfit_scores
from mgenkf_torch.report.skill import PARTS, Score, judged

AVERAGED_FRACTION = 0.1


def held_out_scores(dataset: xr.Dataset, average_from: float) -> dict[str, Any]:
    """For each sensor, the readings scored, the RMS error of each grid's prediction, and the finer one's χ²."""
    scored = dataset["cycle_time"].values >= average_from
    scores: dict[str, Any] = {}
    # Rows from an earlier release have no spread, and get no χ².
    stds = dataset["held_std"] * dataset.get("std_factor", 1)
    variances = (stds**2 + dataset.get("held_spread", np.nan) ** 2).values
    for column, name in enumerate(dataset["held_sensor"].values.tolist()):
        readings = dataset["held_reading"].values[:, column]
        rows = scored & ~np.isnan(readings + dataset["held_coarse"].values[:, column])
        scores[name] = {"readings": int(rows.sum())}
        for level in ("coarse", "fine"):
            if rows.any() and f"held_{level}" in dataset:
                errors = dataset[f"held_{level}"].values[rows, column] - readings[rows]
                scores[name][level] = float(np.sqrt(np.mean(errors**2)))
                if np.isfinite(chi_square := np.mean(errors**2 / variances[rows, column])):
                    scores[name]["chi_square"] = float(chi_square)
    return scores


def spread_by_variable(spread: xr.DataArray) -> dict[str, float]:
    sizes = (spread**2).mean([axis for axis in spread.dims if axis != "variable"]) ** 0.5
    names = [f"u{name}" if str(name).isdecimal() else str(name) for name in spread["variable"].values]
    return dict(zip(names, sizes.values.tolist(), strict=True))


def run_skill(dataset: xr.Dataset, left_alone: str | None, end_from: float) -> dict[str, Any]:
    """Over the second half, which spares a filter its search for the state. Harm counts before and after that too."""
    times = dataset["cycle_time"].values
    sums = np.stack([dataset[f"score_{part}"].values for part in PARTS], -1).astype(np.float64)
    # Rows from an earlier release have no scores.
    sums[np.isnan(sums[..., 0])] = 0
    spans = {" over all its time": sums.sum(0), " at its end": sums[times >= end_from].sum(0)}
    scores = list(map(Score, dataset["score_basis"].values.tolist(), dataset["score_variable"].values.tolist()))
    when, restrained = " in its second half" * (len(times) > 1), "restrained" in dataset and dataset["restrained"][-1]
    return judged(scores, sums[len(times) // 2 :].sum(0), left_alone, when, spans, bool(restrained == 1))


def summarise(dataset: xr.Dataset, start_time: float, average_from: float | None) -> dict[str, Any]:
    """Means over the last tenth of the run, or from time `average_from` on."""
    summary: dict[str, Any] = {"format_version": FORMAT_VERSION, "parameters": {}}
    if "cycle_time" not in dataset.coords:
        return summary | {"cycles": 0, "end_time": start_time}
    times = dataset["cycle_time"].values
    if average_from is None or average_from > times[-1]:
        average_from = times[-1] - AVERAGED_FRACTION * (times[-1] - start_time)

    def averaged(name: str) -> np.ndarray:
        return dataset[name].values[times >= average_from].mean(0, dtype=np.float64)

    for column, name in enumerate(dataset["parameter"].values.tolist()):
        entry = {key: float(averaged(f"parameter_{key}")[column]) for key in ("mean", "std")}
        for key in ("members_std", "added_std"):
            if f"parameter_{key}" in dataset and np.isfinite(value := averaged(f"parameter_{key}")[column]):
                entry[key] = float(value)
        truth = float(dataset["parameter_truth"][column]) if "parameter_truth" in dataset else np.nan
        if np.isfinite(truth):
            entry |= {"truth": truth, "error": abs(entry["mean"] - truth)}
        summary["parameters"][name] = entry
    if "rmse_coarse" in dataset:
        levels = [level for level in ("coarse", "fine") if f"rmse_{level}" in dataset]
        summary["rmse"] = {level: float(averaged(f"rmse_{level}")) for level in levels}
    if "smoothed_cycle_time" in dataset.coords:
        late = dataset["smoothed_cycle_time"].values >= average_from
        names = [name for name in ("rmse_coarse", "rmse_fine", "spread") if f"smoothed_{name}" in dataset]
        summary["smoothed"] = {name: float(dataset[f"smoothed_{name}"].values[late].mean()) for name in names}
    summary |= field_scores(dataset) | law_scores(dataset) | misfit_scores(dataset)
    if "truth_rms" in dataset and (size := float(averaged("truth_rms"))):
        summary["relative_rmse"] = {level: error / size for level, error in summary["rmse"].items()}
    if "psi_mean" in dataset and not any(str(name).startswith("correction_") for name in dataset):
        terms = zip(dataset["coefficient"].values.tolist(), averaged("psi_mean").tolist(), strict=True)
        summary["correction"] = {name: dict.fromkeys(("mean", "min", "max"), value) for name, value in terms}
    for name in ("spread", "members_spread", "added_spread", "noise_level", "std_factor"):
        if name in dataset and np.isfinite(value := averaged(name)):
            summary[name] = float(value)
    if "variable" in dataset.dims:
        shown = dataset["time"].values >= min(average_from, float(dataset["time"][-1]))
        summary["spread_by_variable"] = spread_by_variable(dataset["ensemble_spread"][shown])
    scored = (dataset["time"].values >= average_from) & (dataset["crps"].values > 0)
    if scored.any():
        summary["crps"] = float(dataset["crps"].values[scored].mean())
    if "held_reading" in dataset:
        summary["held_out"] = held_out_scores(dataset, average_from)
    if "analysis_time" in dataset.coords:
        analyses, chi_square = dataset["analysis_time"].values, dataset["innovation_chi_square"].values
        summary["chi_square"] = float(chi_square[analyses >= min(average_from, analyses[-1])].mean())
    for name in map(str, dataset.data_vars):
        if name.startswith("correction_"):
            profile = dataset[name].values[dataset["time"].values >= average_from].mean(0)
            statistics = {"mean": float(profile.mean()), "min": float(profile.min()), "max": float(profile.max())}
            summary.setdefault("correction", {})[name.removeprefix("correction_")] = statistics
    return summary | {
        "cycles": len(times),
        "end_time": float(times[-1]),
        "averaged_from": float(average_from),
        "averaged_cycles": int((times >= average_from).sum()),
    }
