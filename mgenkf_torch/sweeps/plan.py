"""Which runs a sweep holds, and which of them advance together."""

import itertools
import json
import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from mgenkf_torch.config.grids import build_grids, longest_step
from mgenkf_torch.config.limits import estimated_bytes
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.config.schema import Config
from mgenkf_torch.devices import checked_device, device_bytes
from mgenkf_torch.errors import InputError, require

# On a CPU a larger batch saves no more dispatch, and leaves the cache.
_LARGEST_CPU_BATCH = 64
_MOST_RUNS = 100_000


@dataclass(frozen=True)
class Run:
    number: int
    settings: dict[str, Any]
    config: Config
    calibrates: bool


def planned_runs(base: Mapping[str, Any], axes: Mapping[str, Sequence[Any]], command: str = "run") -> list[Run]:
    """Every combination, the last axis varying fastest. All are checked before any runs."""
    for key, values in axes.items():
        require(isinstance(values, list) and values, f"{key} has no list of values to sweep; give one")
        require(len({json.dumps(value) for value in values}) == len(values), f"{key} repeats a value; give each once")
    count = math.prod(map(len, axes.values()))
    require(count <= _MOST_RUNS, f"the sweep has {count:,} runs; split it into sweeps of at most {_MOST_RUNS:,}")
    settings = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return [
        Run(number, each, load_config(base, each, command), command == "calibrate")
        for number, each in enumerate(settings)
    ]


def _shape_and_size(config: Config, calibrates: bool) -> tuple[str, float]:
    """What runs must share to form a batch, and the bytes that each needs."""
    try:
        coarse, fine = build_grids(config)
        step = longest_step(config, coarse)
    except InputError:
        # It fails alone, with its own message, when its turn comes.
        return config.model_dump_json(), math.inf
    free: dict[str, Any] = {"seed": True}
    # A step that was left out follows the priors.
    if step and not calibrates:
        free["parameters"] = {
            name: {"mean", "std", "walk"} for name, each in config.parameters.items() if each.is_plain
        }
    if config.twin is not None and not calibrates:
        free["truth"] = {name for name, each in config.truth.items() if not isinstance(each, str)}
        free |= {"observations": {"std"}} if isinstance(config.observations.std, float) else {}
    return f"{config.model_dump_json(exclude=free)}{step}{sorted(config.truth)}", estimated_bytes(config, coarse, fine)


def _batch_size(config: Config, runs: int, size: float, processes: int) -> int:
    device = checked_device(config.device, getattr(torch, config.dtype))
    on_this_node = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
    sharing = math.ceil(on_this_node / torch.cuda.device_count()) if device.type == "cuda" else on_this_node
    largest = _LARGEST_CPU_BATCH if device.type == "cpu" else runs
    return int(min(largest, math.ceil(runs / processes), 0.5 * device_bytes(device) / sharing / size))


def batches(runs: Sequence[Run], processes: int, largest: int | None) -> list[list[Run]]:
    groups: dict[tuple[str, float], list[Run]] = defaultdict(list)
    for run in runs:
        groups[_shape_and_size(run.config, run.calibrates)].append(run)
    chunks = []
    for (_, size), group in groups.items():
        length = largest or max(1, _batch_size(group[0].config, len(group), size, processes))
        chunks += [group[first : first + length] for first in range(0, len(group), length)]
    return chunks
