"""The processes that `torchrun` or Slurm started, if any."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as distributed

# Processes meet only before and after their shares, which may take very different times.
_PATIENCE = datetime.timedelta(days=20)


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    count: int = 1

    def first_says(self, value: Any) -> Any:
        """The first process's value, in every process."""
        box = [value]
        if self.count > 1:
            distributed.broadcast_object_list(box)
        return box[0]

    def wait(self) -> None:
        if self.count > 1:
            distributed.barrier()


def _from_slurm() -> None:
    from lightning.fabric.plugins.environments import SLURMEnvironment

    slurm = SLURMEnvironment()
    found = {"MASTER_ADDR": slurm.main_address, "MASTER_PORT": slurm.main_port, "WORLD_SIZE": slurm.world_size()}
    found |= {"RANK": slurm.global_rank(), "LOCAL_RANK": slurm.local_rank()}
    os.environ.update({name: str(value) for name, value in found.items()})


@contextlib.contextmanager
def joined_processes() -> Iterator[Processes]:
    # Only `srun` sets the step's task count; a batch script's own shell is a single process.
    if "WORLD_SIZE" not in os.environ and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        _from_slurm()
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Processes()
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    with contextlib.ExitStack() as stack:
        if not distributed.is_initialized():
            distributed.init_process_group("gloo", timeout=_PATIENCE)
            stack.callback(distributed.destroy_process_group)
        yield Processes(distributed.get_rank(), distributed.get_world_size())
