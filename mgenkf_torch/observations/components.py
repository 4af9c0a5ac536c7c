"""Sensors that read one named component each, such as `probe3.u`."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mgenkf_torch.numerics.space import FORCES, VELOCITIES, Space
from mgenkf_torch.observations.sensors import Sensors

COMPONENTS = (*VELOCITIES, "p", *FORCES)


def split_name(name: object, variables: Collection[object] = ()) -> tuple[str, str]:
    """The sensor and its component, which is empty if the name has none. Further `variables` count as components."""
    sensor, _, component = str(name).rpartition(".")
    if sensor and component in variables:
        return sensor, component
    return (sensor, component.lower()) if sensor and component.lower() in COMPONENTS else (str(name), "")


class ComponentSensors(Sensors):
    """Variable `i` is the one called `components[i]` in a space with such names, and number `i` in any other.

    So a table whose one column is `p` gives a flow's pressure, and a plain grid's only variable.
    """

    def __init__(self, positions: Any, components: Sequence[str], **options: Any) -> None:
        super().__init__(positions, **options)
        self._components = np.array(components)

    @property
    def wanted_names(self) -> set[str]:
        return set(self._components[self.variables].tolist())

    def numbers_on(self, grid: Space) -> np.ndarray:
        by_name = set(COMPONENTS) & set(grid.names)
        return grid.variable_numbers(self._components[self.variables] if by_name else self.variables)
