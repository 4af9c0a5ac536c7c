"""Lets the tasks that `srun` started find each other, as `torchrun`'s do."""

import datetime
import functools
import os
import re
import socket
import sys

import torch
import torch.distributed as distributed

from mgenkf_torch.errors import MGEnKFError

_MINUTES_TO_MEET = 15
# Below the ports that Linux hands out by itself.
_PORTS = range(15_000, 32_000)


def first_node(nodes: str) -> str:
    """Of a list such as `a[07-09,12],b3`."""
    return re.sub(r"\[(\d+)[^]]*]", r"\1", nodes).split(",")[0]


def _as_torchrun() -> dict[str, str]:
    """The step's own figures are used, since a step may take only a part of its job."""
    slurm = os.environ
    nodes = slurm["SLURM_STEP_NUM_NODES"]
    # Steps that run side by side on a node need different ports.
    port = _PORTS[(101 * int(slurm["SLURM_JOB_ID"]) + int(slurm["SLURM_STEP_ID"])) % len(_PORTS)]
    address = "127.0.0.1" if nodes == "1" else first_node(slurm["SLURM_STEP_NODELIST"])
    return {
        "MASTER_ADDR": slurm.get("MASTER_ADDR", address),
        "MASTER_PORT": slurm.get("MASTER_PORT", str(port)),
        "WORLD_SIZE": slurm["SLURM_STEP_NUM_TASKS"],
        "RANK": slurm["SLURM_PROCID"],
        "LOCAL_RANK": slurm["SLURM_LOCALID"],
        "LOCAL_WORLD_SIZE": max(re.findall(r"(?:^|,)(\d+)", slurm["SLURM_STEP_TASKS_PER_NODE"]), key=int),
        "GROUP_RANK": slurm["SLURM_NODEID"],
        "GROUP_WORLD_SIZE": nodes,
    }


def _typed_at_a_prompt() -> bool:
    """The shell of `srun --pty` has its step's variables, but the step's other tasks do not run what is typed there."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        # A further `srun` hands the shell's variables on to its tasks, but not its terminal.
        return False
    # A shell gives each command a process group of its own, and Python's prompt sets `ps1`.
    return os.getpgrp() != int(os.environ["SLURM_TASK_PID"]) or hasattr(sys, "ps1")


@functools.cache
def srun_store() -> distributed.Store | None:
    """Where the tasks meet, if `srun` started several. It also sets the variables that `torchrun` would."""
    # Only `srun` sets the step's task count; a batch script's own shell is a single process.
    if (
        int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) == 1
        or "TORCHELASTIC_RUN_ID" in os.environ
        or _typed_at_a_prompt()
    ):
        return None
    os.environ.update(found := _as_torchrun())
    if "OMP_NUM_THREADS" not in os.environ:
        # A cluster that does not bind tasks to cores would give each a thread for every core of the node.
        torch.set_num_threads(int(os.environ.get("SLURM_CPUS_PER_TASK", 1)))
    address, port, count = found["MASTER_ADDR"], int(found["MASTER_PORT"]), int(found["WORLD_SIZE"])
    hosts, patience = found["RANK"] == "0", datetime.timedelta(minutes=_MINUTES_TO_MEET)
    try:
        # Left to itself, torch listens on every network.
        listener = socket.create_server((address, port)).detach() if hosts and address == "127.0.0.1" else None
        return distributed.TCPStore(address, port, count, hosts, patience, master_listen_fd=listener)
    except (OSError, RuntimeError) as error:
        raise MGEnKFError(
            f"the {count} tasks of srun did not meet at {address}:{port} ({str(error).splitlines()[0]}); "
            "run the same command in all of them, or set MASTER_ADDR and MASTER_PORT"
        ) from None
