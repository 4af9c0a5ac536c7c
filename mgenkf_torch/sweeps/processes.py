"""The processes that `torchrun` or Slurm started, if any."""

import contextlib
import datetime
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as distributed

from mgenkf_torch.errors import InputError, MGEnKFError, require
from mgenkf_torch.sweeps.srun import srun_store

# A sweep's processes meet only before and after their shares, which may take very different times.
_PATIENCE = datetime.timedelta(days=20)
_meetings = itertools.count()


@contextlib.contextmanager
def _with_the_others() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise MGEnKFError("another process has ended; mend the cause that it gave, and go on with --resume") from error


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    count: int = 1

    def first_says(self, value: Any) -> Any:
        """The first process's value, in every process."""
        box = [value]
        if self.count > 1:
            with _with_the_others():
                distributed.broadcast_object_list(box)
        return box[0]

    def first_does(self, action: Callable[[], None]) -> None:
        """If it refuses its input, all do, so that none is left waiting."""
        refusal = None
        if self.rank == 0:
            try:
                action()
            except InputError as error:
                refusal = str(error)
        refusal = self.first_says(refusal)
        require(refusal is None, refusal)

    def wait(self) -> None:
        if self.count > 1:
            with _with_the_others():
                distributed.barrier()


@contextlib.contextmanager
def joined_processes(
    backend: str = "gloo", patience: datetime.timedelta = _PATIENCE, first_gpu: int = 0
) -> Iterator[Processes]:
    store = srun_store()
    # The processes that Lightning starts have a world size but no `RANK`, and Lightning joins them.
    if "RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Processes()
        return
    if torch.cuda.is_available():
        torch.cuda.set_device((first_gpu + int(os.environ.get("LOCAL_RANK", 0))) % torch.cuda.device_count())
    with contextlib.ExitStack() as stack:
        if not distributed.is_initialized():
            place: dict[str, Any] = {}
            if store is not None:
                place = {"rank": int(os.environ["RANK"]), "world_size": int(os.environ["WORLD_SIZE"])}
                # A script's second sweep must not find the addresses of its first.
                place["store"] = distributed.PrefixStore(str(next(_meetings)), store)
            distributed.init_process_group(backend, timeout=patience, **place)
            stack.callback(lambda: distributed.destroy_process_group() if distributed.is_initialized() else None)
        yield Processes(distributed.get_rank(), distributed.get_world_size())
