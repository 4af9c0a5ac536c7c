"""What an analysis concludes, apart from what it is applied to."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures

Update = Callable[[Tensor], tuple[Tensor, Tensor | None]]
"""Takes anything with a row per member: states, parameters or past states.

It returns them analysed, and their gain times the fine run's innovation if there is one.
"""


class Localiser(ABC):
    """Lets each entry of one space see only the sensors near it."""

    @abstractmethod
    def solve(self, analysis: Analysis, departures: Departures, extra: Tensor | None) -> Update:
        """The update for fields of that space."""


def solve(
    analysis: Analysis, departures: Departures, extra: Tensor | None = None, localiser: Localiser | None = None
) -> Update:
    """`extra` is the fine run's innovation. Without a `localiser`, every entry sees every sensor."""
    if localiser is not None:
        return localiser.solve(analysis, departures, extra)
    # The factorisation is small, and fused with the products that apply it.
    return lambda values: analysis.update(values, departures, extra)
