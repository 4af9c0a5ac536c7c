"""Reads the state of a filter as format version 1 holds it."""

from typing import Any

from mgenkf_torch.errors import require


def _present(section: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {new: section[old] for old, new in names.items() if section.get(old) is not None}


def upgraded(old: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """`fresh` is the state of the filter that will take it, and gives what the old one did not know."""
    adaptation, discrepancy, shadow = (old.get(name) or {} for name in ("adaptation", "discrepancy", "shadow"))
    require(
        adaptation or "Innovations" not in fresh["stages"],
        "the stored filter had no adaptation; build this one as it was",
    )
    require(
        old.get("past") is not None or "Smoother" not in fresh["stages"],
        "the stored filter had no lag; build this one as it was",
    )
    sampled = {"analyses": discrepancy.get("analyses", old["seen"])}
    measured = {name: name for name in ("state_variance", "sensor_variance", "information", "pull", "samples")}
    memories = {
        "Innovations": adaptation.get("innovations", {}),
        "Drift": sampled | adaptation.get("drift", {}),
        "Factor": old["inflation"],
        "Widening": sampled | _present(discrepancy, measured | {"parameter_bias": "bias"}),
        "Anchor": sampled | _present(old["counts"], {"ensemble_restarts": "ensemble_restarts"}),
        "Fading": sampled,
        "Screening": _present(old["counts"], {"rejected_readings": "rejected_readings"}),
        "GridError": sampled
        | {
            name: each
            for name, each in _present(shadow, {"state_variance": "state", "parameter_variance": "parameters"}).items()
            if shadow["state_variance"].numel()
        },
        "Smoother": {"past_states": old.get("past")},
    }
    stages = {name: memory | memories.get(name, {}) for name, memory in fresh["stages"].items()}
    coarser = shadow and shadow | {"pieces": []}
    return old | {"stages": stages, "coarser": coarser, "steps": fresh["steps"], "pieces": [], "fine_pieces": []}
