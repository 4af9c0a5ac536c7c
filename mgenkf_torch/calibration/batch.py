"""Iterates the calibrations of several seeds together, so that one call of a model runs the members of all."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.levels import Asking, Outcome, Request, Runner
from mgenkf_torch.devices import precise
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.stopwatch import running_seconds

Answers = dict[Calibration, Outcome | DivergenceError | None]


def _call_of(request: Request) -> tuple[Runner, bool]:
    return request.runner, request.lesson is None


def _answers(runner: Runner, requests: dict[Calibration, Request]) -> Answers:
    counts, began = [len(each.theta) for each in requests.values()], running_seconds()
    experiments = [each.experiment for each, count in zip(requests, counts, strict=True) for _ in range(count)]
    theta = torch.cat([each.theta for each in requests.values()])
    try:
        if lessons := [each.lesson for each in requests.values() if each.lesson is not None]:
            rows = torch.as_tensor(np.repeat(range(len(counts)), counts), device=lessons[0].device)
            outcome = runner.taught(theta, experiments, torch.stack(lessons), rows)
        else:
            outcome = runner(theta, experiments)
    except DivergenceError as error:
        return dict.fromkeys(requests, error)
    finally:
        for each, count in zip(requests, counts, strict=True):
            each.charge(runner, count, (running_seconds() - began) * count / len(experiments))
    outcome, ends = outcome._replace(predicted=precise(outcome.predicted)), np.cumsum(counts).tolist()
    return dict(zip(requests, map(outcome.of, map(slice, [0, *ends], ends)), strict=True))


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
        call = _call_of(next(iter(waiting.values())))
        served = [each for each, request in waiting.items() if _call_of(request) == call]
        answers = _answers(call[0], {each: waiting.pop(each) for each in served})
