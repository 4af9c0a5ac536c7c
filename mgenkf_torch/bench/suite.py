"""`mgenkf bench`."""

from collections.abc import Callable, Sequence

import torch
from threadpoolctl import threadpool_limits

from mgenkf_torch.bench import against_dapper, burgers, flows, processes
from mgenkf_torch.bench.timing import Lines, Setting
from mgenkf_torch.devices import checked_device
from mgenkf_torch.errors import require_choice
from mgenkf_torch.kernels.threads import limited_to
from mgenkf_torch.report.console import printable

BENCHMARKS: dict[str, list[Callable[[Setting], Lines]]] = {
    "kernel": [burgers.kernel],
    "burgers": [burgers.whole_run],
    "dapper": [against_dapper.dapper],
    "flow": [flows.stage, flows.threads],
    "scaling": [processes.scaling],
    "overheads": [burgers.logging, processes.start_up],
    "sweep": [burgers.in_a_sweep, processes.sweep],
}


def run_benchmarks(names: Sequence[str], device: str, quick: bool) -> None:
    for name in names:
        require_choice("the benchmark", name, tuple(BENCHMARKS))
    setting = Setting(str(checked_device(device, torch.float32)), quick)
    print(f"Ratios of times on {setting.device}, one CPU thread on both sides. C, NumPy and DAPPER use the CPU.")
    with limited_to(1), threadpool_limits(1):
        for benchmark in (each for name in names or BENCHMARKS for each in BENCHMARKS[name]):
            for label, value in benchmark(setting):
                print(printable(f"{label:<66} {value if isinstance(value, str) else f'{value:.2f}'}"), flush=True)
