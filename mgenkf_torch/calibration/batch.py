"""Iterates the calibrations of several seeds together, so that one call of a model runs the members of all."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mgenkf_torch.calibration.calibration import Asking, Calibration, Request
from mgenkf_torch.calibration.levels import Outcome, Runner
from mgenkf_torch.devices import precise
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.stopwatch import running_seconds

Answers = dict[Calibration, Outcome | DivergenceError | None]


def _answers(runner: Runner, members: dict[Calibration, Tensor]) -> Answers:
    counts, began = [len(theta) for theta in members.values()], running_seconds()
    experiments = [each.experiment for each, theta in members.items() for _ in theta]
    try:
        predicted, states = runner(torch.cat(list(members.values())), experiments)
    except DivergenceError as error:
        return dict.fromkeys(members, error)
    finally:
        for each, count in zip(members, counts, strict=True):
            each.charge(runner, count, (running_seconds() - began) * count / len(experiments))
    own_states = [None] * len(counts) if states is None else states.split(counts)
    return dict(zip(members, map(Outcome, precise(predicted).split(counts), own_states), strict=True))


@torch.no_grad()
def work_together(calibrations: Sequence[Calibration], work: Callable[[Calibration], Asking[None]]) -> None:
    """Such as one iteration of each. They share their runners. One that cannot go on is given its `failure`."""
    begun = {each: work(each) for each in calibrations}
    answers: Answers = dict.fromkeys(calibrations)
    waiting: dict[Calibration, Request] = {}
    while True:
        for each, answer in answers.items():
            resume = begun[each].throw if isinstance(answer, DivergenceError) else begun[each].send
            try:
                waiting[each] = resume(answer)  # type: ignore[arg-type]
            except StopIteration:
                pass
            except DivergenceError as error:
                each.failure = error
        if not waiting:
            return
        runner = next(iter(waiting.values())).runner
        served = [each for each, request in waiting.items() if request.runner is runner]
        answers = _answers(runner, {each: waiting.pop(each).theta for each in served})
