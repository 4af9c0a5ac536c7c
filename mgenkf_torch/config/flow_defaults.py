"""What a flow gets for the keys that its file leaves out. The general defaults are sized for one dimension."""

from typing import Any

from mgenkf_torch.config.schema import FLOWS

_DEFAULTS: dict[str, Any] = {
    "members": 32,
    "outer": {"analysis": "denkf", "estimation": "joint"},
    "inner": {
        "iterated": {"horizon": 2, "replay": 8},
        "gradient": {"horizon": 2, "replay": 16, "probes": 0, "tolerance": 0.002, "through_solver": False},
    },
    "correction": {"legendre": None},
    "output": {"diagnostics_every": 1, "snapshots": None},
    "train": {"cycles": 24, "horizon": 4, "through_solver": False},
}


def _filled(section: Any, defaults: Any) -> Any:
    if not isinstance(section, dict) or not isinstance(defaults, dict):
        return section
    return defaults | {key: _filled(value, defaults.get(key)) for key, value in section.items()}


def with_flow_defaults(raw: dict[str, Any]) -> dict[str, Any]:
    equation = raw.get("equation")
    return _filled(raw, _DEFAULTS) if isinstance(equation, dict) and equation.get("name") in FLOWS else raw
