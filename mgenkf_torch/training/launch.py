"""Who starts a training's processes: `srun` or `torchrun`, or else Lightning."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, TorchElasticEnvironment

from mgenkf_torch.config.schema import Config
from mgenkf_torch.devices import checked_device
from mgenkf_torch.errors import require
from mgenkf_torch.sweeps.processes import Processes, joined_processes

# Each process simulates the fine runs before the first exchange, and some nodes are slower than others.
_PATIENCE = datetime.timedelta(hours=2)


@dataclass(frozen=True)
class Launch:
    """`processes` are those that were started from outside. Without an `environment`, Lightning detects one."""

    processes: Processes
    nodes: int
    environment: ClusterEnvironment | None


def first_gpu(config: Config) -> int:
    """As the experiment names it. To torch, a plain `cuda` is the current GPU, which differs between processes."""
    return 0 if config.device == "auto" else torch.device(config.device).index or 0


@contextlib.contextmanager
def launched(config: Config) -> Iterator[Launch]:
    backend = "nccl" if checked_device(config.device, getattr(torch, config.dtype)).type == "cuda" else "gloo"
    with joined_processes(backend, _PATIENCE, first_gpu(config)) as processes:
        count, wanted = processes.count, config.train.devices
        if count == 1 and "TORCHELASTIC_RUN_ID" not in os.environ:
            # Lightning would take a job's one task for the whole training, and start no other process.
            yield Launch(processes, 1, LightningEnvironment() if "SLURM_NTASKS" in os.environ else None)
            return
        require(
            count == wanted,
            f"train.devices is {wanted}, but the number of processes started is {count}; "
            f"pass --set train.devices={count}, or start {wanted}",
        )
        nodes = int(os.environ.get("GROUP_WORLD_SIZE", 1))
        require(
            nodes * int(os.environ.get("LOCAL_WORLD_SIZE", count)) == count,
            f"{count} processes are spread unevenly over {nodes} nodes; start them with --ntasks-per-node",
        )
        yield Launch(processes, nodes, TorchElasticEnvironment())
