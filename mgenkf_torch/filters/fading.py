"""Lets a filter outgrow what it concluded early on, with a coarse model that was then worse.

A filter trusts its ensemble's sensitivity to the parameters. Where that is too large by a factor
1/r, an early error decays like t^-r rather than 1/t, while the spread claims 1/√t. Letting the
variance grow like t^POWER between analyses keeps the decay fast down to r of about 1/3, and costs
a correct model a third more error.
"""

from typing import Any

from torch import Tensor

from mgenkf_torch.analysis.regression import sensitivity

POWER = 2
_HEAD_START = 4


def faded(state: Tensor, theta: Tensor, ceiling: Tensor, then: Any, now: Any) -> tuple[Tensor, Tensor]:
    """Widen the parameters for the analyses from `then` to `now`, and the part of the state that follows them."""
    anomalies = theta - theta.mean(-2, keepdim=True)
    std = (anomalies.square().sum(-2, keepdim=True) / (theta.shape[-2] - 1)).sqrt()
    growth = ((now + _HEAD_START) / (then + _HEAD_START)) ** (POWER / 2)
    # A parameter that the sensors cannot see must not grow without limit.
    shift = anomalies * ((ceiling / std).nan_to_num(1).clamp(min=1).clamp(max=growth) - 1)
    return state + shift @ sensitivity(anomalies, state), theta + shift
