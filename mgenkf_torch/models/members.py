"""Models that advance one member at a time: each has a number, runs anywhere, and may fail alone."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import DivergenceError, InputError, require
from mgenkf_torch.external.jobs import quoted, with_portable_errors
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.laws import LawMembers
from mgenkf_torch.numerics.model import Model, Parameters
from mgenkf_torch.numerics.space import Space

Job = Callable[[], Any]


class MemberModel(Model):
    """A black box without gradients. A subclass says what one member's `job` is.

    Jobs run through `executor`, which the caller shuts down, or else one after another. A member whose job
    raises becomes NaN, with a warning, and the filter redraws it. If all do, that is a `DivergenceError`.

    A member's number is its place in the call, counted on through the experiments of a batch. The fine run
    is member 0 of its own model. Trial runs reuse the numbers, but only a `rewindable` model is given any.
    """

    differentiable = False
    retries = 0

    def __init__(self, grid: Space, *, executor: Executor | None = None, rewindable: bool = True) -> None:
        require(
            executor is None or (hasattr(executor, "submit") and not isinstance(executor, type)),
            f"executor is {executor!r:.60}; give, for example, concurrent.futures.ThreadPoolExecutor(4)",
        )
        self.grid, self.executor, self.rewindable = grid, executor, rewindable
        self._reached = -math.inf

    @abstractmethod
    def job(self, member: int, state: np.ndarray, parameters: dict[str, Any], start: float, stop: float) -> Job:
        """The work of advancing one member, whose `state` and `parameters` are its own to change.

        To reach another process it must pickle, so it should not refer to the model.
        """

    def state_from(self, result: Any) -> np.ndarray:
        """The new state from what a job returned; flat, and followed by any `outputs`.

        This runs in the caller's thread.
        """
        return result

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        return self.advance_with_outputs(state, parameters, start, stop)[0]

    def advance_with_outputs(
        self, state: Tensor, parameters: Parameters, start: float, stop: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if torch.is_grad_enabled() and state.requires_grad:
            raise InputError("a NumPy model gives no gradients; use inner.method=iterated")
        shape, axes = self.grid.shape, len(self.grid.shape)
        require(state.shape[-axes:] == shape, f"the state has shape {tuple(state.shape)}; make it end with {shape}")
        self._move_clock(start, stop)
        members = as_array(state).reshape(-1, *shape)
        columns = {name: self._by_member(value, state.shape[:-axes]) for name, value in parameters.items()}
        jobs = {}
        for member, field in enumerate(members):
            # A member that has already failed stays as it is.
            if np.isfinite(field).all():
                own = {name: column[member] for name, column in columns.items()}
                jobs[member] = self.job(member, field.copy(), own, start, stop)
        results = results_of(jobs, self.executor, self._when(start, stop), self.state_from, self.retries)
        rows = np.full((len(members), self.grid.size + len(self.outputs)), np.nan)
        for member, result in results.items():
            rows[member] = np.ravel(result)
        advanced, *outputs = torch.from_numpy(rows).to(state).split([self.grid.size, *[1] * len(self.outputs)], -1)
        named = {name: each.reshape(state.shape[:-axes]) for name, each in zip(self.outputs, outputs, strict=True)}
        return advanced.reshape(state.shape).contiguous(), named

    def _when(self, start: float, stop: float) -> str:
        return f" from t = {start:.12g} to {stop:.12g}"

    def _by_member(self, value: Any, leading: tuple[int, ...]) -> list[Any]:
        """A float for each member, a field on the grid's sites, or a function."""
        if isinstance(value, LawMembers):
            return value.each_member(leading, len(self.grid.shape))
        values, sites = as_array(value), self.grid.sites.shape
        own = ((1,) * len(self.grid.shape) + values.shape)[-len(self.grid.shape) :]
        rows = np.broadcast_to(values, (*leading, *own)).reshape(math.prod(leading), -1)
        return rows[:, 0].tolist() if rows.shape[1] == 1 else [row.reshape(sites).copy() for row in rows]

    def _move_clock(self, start: float, stop: float) -> None:
        if not self.rewindable and start < self._reached - 1e-6 * (stop - start) - clock_rounding(start):
            raise InputError(
                f"the model is not rewindable, but is asked to go back from t = {self._reached:.12g} to {start:.12g}; "
                "give each run and each twin a model of its own, and use no re-forecast or inner loop on it"
            )
        self._reached = stop


def in_process(model: Model) -> Model:
    """The model without its executor."""
    if isinstance(model, MemberModel):
        model = copy.copy(model)
        model.executor = None
    return model


def results_of(
    jobs: Mapping[int, Job],
    executor: Executor | None,
    when: str,
    finish: Callable[[Any], Any] = lambda result: result,
    retries: int = 0,
) -> dict[int, Any]:
    """By member, without those that always raised. These get a warning, and if all do that is a `DivergenceError`."""
    results, failures, left = {}, dict[int, Exception](), dict(jobs)
    for _ in range(1 + retries):
        with _started(left.values(), executor) as waits:
            for member, wait in zip(left, waits, strict=True):
                try:
                    results[member] = finish(wait())
                except (InputError, BrokenExecutor, Warning):
                    raise
                except Exception as error:
                    failures[member] = error
        left = {member: job for member, job in left.items() if member not in results}
    if left:
        _report({member: failures[member] for member in left}, len(jobs), when, executor is not None)
    if mended := [member for member in failures if member in results]:
        others = f", and so did {len(mended) - 1} more" * (len(mended) > 1)
        cause = quoted(failures[mended[0]])
        warnings.warn(f"member {mended[0]} ran well when it was tried again{when}{others} ({cause})", stacklevel=3)
    return results


@contextmanager
def _started(jobs: Iterable[Job], executor: Executor | None) -> Iterator[Iterable[Job]]:
    """For each job, a call that waits for its result. Leaving early cancels those that have not begun."""
    if executor is None:
        yield jobs
        return
    with ExitStack() as leaving:
        try:
            results = []
            # A scheduler takes the jobs of one batch as one array.
            with getattr(executor, "batch", nullcontext)():
                for job in jobs:
                    if getattr(job, "finished", False):
                        results.append(job)
                        continue
                    future = executor.submit(with_portable_errors, job)
                    leaving.callback(lambda future=future: future.done() or future.cancel())  # type: ignore[misc]
                    results.append(future.result)
            yield results
        except RuntimeError as error:
            raise DivergenceError(
                f"the executor runs no more members ({quoted(error)}); keep it open for the whole run, "
                "and check that its workers can import the function and are not killed"
            ) from error


def _report(failures: dict[int, Exception], count: int, when: str, elsewhere: bool) -> None:
    first, error = next(iter(failures.items()))
    if len(failures) == count:
        who = "the model" if count == 1 else f"all {count} members"
        fix = "correct the model, or bound the parameters"
        if elsewhere and "pickle" in quoted(error).lower():
            fix = "for other processes, define the function at the top level of a module"
        raise DivergenceError(f"{who} failed{when} ({quoted(error)}); {fix}") from error
    others = f", and so did {len(failures) - 1} more of {count}" if len(failures) > 1 else ""
    warnings.warn(f"member {first} failed{when} ({quoted(error)}){others}", stacklevel=4)
