"""A private Slurm cluster of one node, for tests and experiments.

It runs jobs as root without authentication, so it only ever listens on loopback.
"""

import contextlib
import ipaddress
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

_PROGRAMS = ("slurmctld", "slurmd", "sbatch", "srun", "squeue", "scancel", "sinfo")
_SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
_PATIENCE = 120

_SETTINGS = """\
ClusterName=private
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
ReturnToService=2
MessageTimeout=60
KillWait={kill_wait}
NodeName={host} NodeAddr={address} CPUs={cpus}
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def _address():
    """The daemons listen on the address of the machine's name, whatever their settings say."""
    with contextlib.suppress(OSError):
        return socket.gethostbyname(socket.gethostname())


def why_unavailable():
    """What keeps the cluster from running here, or `None`."""
    if not all(shutil.which(program, path=_SEARCH_PATH) for program in _PROGRAMS):
        return "Slurm is missing; as root, run: apt-get install slurmctld slurmd slurm-client"
    if os.geteuid() != 0:
        return "the private Slurm cluster needs root; use a container with slurmctld, slurmd and slurm-client installed"
    if not (_address() and ipaddress.ip_address(_address()).is_loopback):
        return f"the private Slurm cluster must stay on loopback; map {socket.gethostname()} to 127.0.0.1 in /etc/hosts"
    return None


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((_address(), 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def wait_until(condition, what):
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {_PATIENCE} s until {what}")
        time.sleep(0.1)


def _output(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=_PATIENCE).stdout.strip()


def _stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(30)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()


@contextlib.contextmanager
def _daemon(name, folder, environment):
    with (folder / f"{name}.log").open("w") as log:
        command = [shutil.which(name, path=_SEARCH_PATH), "-D", "-c"]
        daemon = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield daemon
    finally:
        _stop(daemon)


def _came_up(daemons, environment):
    def ended():
        return any(daemon.poll() is not None for daemon in daemons)

    wait_until(lambda: ended() or _output(environment, "sinfo", "--noheader", "--format=%T") == "idle", "Slurm is up")
    return not ended()


@contextlib.contextmanager
def one_node_cluster(folder, cpus=8, kill_wait=30):
    """Yields the environment variables that point Slurm's commands to it. Its state and logs go in `folder`.

    The node claims `cpus` whatever the machine has. A cancelled job gets `kill_wait` seconds to end by itself.
    """
    if reason := why_unavailable():
        raise RuntimeError(reason)
    folder = Path(folder).resolve()
    for name in ("state", "spool"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    variables = {"SLURM_CONF": str(folder / "slurm.conf")}
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM")} | variables
    node = {"host": socket.gethostname().split(".")[0], "address": _address(), "cpus": cpus, "kill_wait": kill_wait}
    # Another process may take a free port before a daemon does.
    for _ in range(3):
        (folder / "slurm.conf").write_text(_SETTINGS.format(folder=folder, ports=free_ports(2), **node))
        with _daemon("slurmctld", folder, environment) as controller, _daemon("slurmd", folder, environment) as worker:
            if not _came_up([controller, worker], environment):
                continue
            try:
                yield variables
            finally:
                # Jobs would outlive the daemons.
                _output(environment, "scancel", "--partition=main", "--full", "--signal=KILL")
                wait_until(lambda: not _output(environment, "squeue", "--noheader"), "the jobs have ended")
            return
    raise RuntimeError(f"Slurm did not start; see the logs in {folder}")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """The cluster's environment variables, which are also set while a module's tests run."""
    if reason := why_unavailable():
        pytest.skip(reason)
    with one_node_cluster(tmp_path_factory.mktemp("slurm")) as variables, pytest.MonkeyPatch.context() as patch:
        # The tests may themselves run in a job of another cluster.
        for name in [name for name in os.environ if name.startswith(("SLURM", "SBATCH_", "SRUN_", "SQUEUE_"))]:
            patch.delenv(name)
        for name, value in variables.items():
            patch.setenv(name, value)
        yield variables
