"""Shares a kernel's rows among threads when there is enough work to repay the hand-over."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

# Node updates that take a few times as long as waking a thread.
_WORK_PER_THREAD = 2_000_000


_kept: list[int] = []


def kernel_threads() -> int:
    """As many as torch has, or had before `torch_on_one_thread`."""
    return _kept[-1] if _kept else torch.get_num_threads()


@contextlib.contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """For small tensors. The compiled kernels keep their threads, and choose by the size of their own work."""
    _kept.append(kernel_threads())
    try:
        with limited_to(1):
            yield
    finally:
        _kept.pop()


@contextlib.contextmanager
def limited_to(threads: int) -> Iterator[None]:
    """Torch and the compiled kernels alike, as a benchmark needs."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mgenkf")


def run_rows(function: Callable[..., None], rows: int, tile: int, work: int, arguments: tuple[Any, ...]) -> None:
    threads = 1 if work < 2 * _WORK_PER_THREAD else min(kernel_threads(), work // _WORK_PER_THREAD)
    if threads == 1:
        function(0, rows, *arguments)
        return
    share = -(-rows // (threads * tile)) * tile
    pool = _pool(os.getpid())
    others = [pool.submit(function, first, min(first + share, rows), *arguments) for first in range(share, rows, share)]
    function(0, min(share, rows), *arguments)
    for other in others:
        other.result()
