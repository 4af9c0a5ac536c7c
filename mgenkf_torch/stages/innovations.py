"""What a filter learns about its own errors from its innovations."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.analysis.misfit import Array
from mgenkf_torch.stages.base import OpenCycle, Stage
from mgenkf_torch.survival import Survival


def quick_array(values: Tensor | np.ndarray) -> Array:
    if isinstance(values, np.ndarray):
        return values
    values = values.detach()
    return values.numpy() if native.usable(values) else values


def _where(condition: Array, chosen: Array, other: Array) -> Array:
    return (np if isinstance(condition, np.ndarray) else torch).where(condition, chosen, other)


def _larger(values: Array, least: Array) -> Array:
    return np.maximum(values, least) if isinstance(values, np.ndarray) else values.clamp(min=least)


def _smaller(values: Array, most: Array) -> Array:
    return np.minimum(values, most) if isinstance(values, np.ndarray) else values.clamp(max=most)


@dataclass(kw_only=True)
class Innovations(Stage):
    """Running statistics of the innovations, each `(*batch, 1, 1)` and in units of the stated std.

    The innovations of a sound filter are uncorrelated in time, whatever the sensors' true error. So their
    correlation tells how much noise the model needs, and their scatter from one reading to the next tells that error.
    """

    adds_noise: bool
    scales_std: bool
    recent: int = 8
    """The analyses that a short mean remembers, and the head start of a long one."""
    rate: float = 1.5
    """At which the noise grows and decays, over the age."""
    threshold: float = 2.0
    """The standard deviations that chance allows a long mean."""
    sudden_threshold: float = 5.0
    """Those that it allows a short one, which has far more tries."""
    smallest_variance: float = 0.25
    """Innovations this far below the stated error are too small to act on."""

    def start(self) -> None:
        zero = self.setup.zero
        self.memory = dict.fromkeys(("age", "slow", "sudden", "count", "noise"), zero)
        self.memory |= dict.fromkeys(("variance", "scatter", "std_factor"), zero + 1)

    def before_analysis(self, cycle: OpenCycle) -> None:
        factor = self.memory["std_factor"]
        # Later stages reuse their work while the weights stay the same tensor.
        if self.scales_std and not (isinstance(factor, np.ndarray) and factor.max() == 1):
            cycle.reading = replace(cycle.reading, weights=cycle.reading.weights / torch.as_tensor(factor))

    def after_analysis(self, cycle: OpenCycle) -> None:
        assert cycle.departures is not None
        given = cycle.departures.anomalies, cycle.innovation, cycle.stated.weights, cycle.reading.weights
        anomalies, innovation, stated, used = map(quick_array, given)
        self.memory = {name: quick_array(each) for name, each in self.memory.items()}
        self._see(anomalies, innovation, (used > 0) * stated / _where(used > 0, used, 1))
        cycle.noise, cycle.age = torch.as_tensor(self.memory["noise"]), torch.as_tensor(self.memory["age"])

    def after_cycle(self, cycle: OpenCycle) -> None:
        levels = self.memory["noise"] * self.adds_noise, self.memory["std_factor"]
        cycle.adapted = torch.cat([torch.as_tensor(each) for each in levels], -1)

    def _see(self, anomalies: Array, innovation: Array, unit: Array) -> None:
        """The `anomalies` and the best estimate's `innovation` are in each sensor's `unit` times its stated std."""
        old = self.memory
        spread = (anomalies * anomalies).sum(-2, keepdims=True) / (anomalies.shape[-2] - 1)
        now, stated = innovation / (1 + spread) ** 0.5, innovation * unit
        if "last" not in old or old["last"].shape != now.shape:
            self.memory = old | {"last": now, "last_stated": stated}
            return
        present, nothing = innovation != 0, 0 * now
        paired = _where(present & (old["last"] != 0), nothing + 1, nothing)
        count = paired.sum(-1, keepdims=True)
        seen, shares = _smaller(count, 1), paired / _larger(count, 1)

        def mean(values: Array) -> Array:
            return (values * shares).sum(-1, keepdims=True)

        new = {"last": _where(present, now, old["last"]), "last_stated": _where(present, stated, old["last_stated"])}
        new |= self._noise(mean(now * old["last"]), mean(now * now), mean(spread), count, seen)
        if self.scales_std:
            new |= self._std(mean((stated - old["last_stated"]) ** 2) / 2, mean(spread * unit**2), count, seen)
        self.memory = old | new

    def _noise(self, product: Array, square: Array, spread: Array, count: Array, seen: Array) -> dict[str, Array]:
        """Correlation fills two leaky sums. Only what overflows them, being more than chance, changes the noise."""
        old, age = self.memory, self.memory["age"] + self.recent
        variance = old["variance"] + (square - old["variance"]) * (seen / self.recent)
        size = _larger(_larger(variance, square / self.recent), self.smallest_variance)
        # A filter that is lost has correlated innovations however wide it is, and more noise would not help it.
        too_wide = _larger(1 - variance, 0) * (spread / (1 + spread)) ** 2
        evidence = (product / size - too_wide) * count**0.5

        def filled(name: str, memory: Array, threshold: float) -> tuple[Array, Array, Array]:
            level, brim = old[name] * (1 - seen / memory) + evidence, threshold * (memory / 2) ** 0.5
            return (kept := _smaller(_larger(level, -brim), brim)), level - kept, brim

        slow, overflow, brim = filled("slow", age / 2, self.threshold)
        sudden, surprise, _ = filled("sudden", self.recent, self.sudden_threshold)
        change = overflow * (_larger(size, 1) * (1 + spread) / _larger(count, 1)) ** 0.5
        # Noise that nothing speaks for dies away, and in the end altogether.
        decay = seen * _smaller(1 - slow / brim, 1) * _larger(old["noise"], self.smallest_variance)
        noise = old["noise"] + self.rate * (change - decay) / age
        # More than the whole innovation would only drive members out of the model's range.
        noise = _larger(_smaller(noise, (size * (1 + spread)) ** 0.5), 0)
        age = _where(surprise > 0, old["age"] / 2, old["age"] + seen)
        return {"variance": variance, "slow": slow, "sudden": sudden, "noise": noise, "age": age}

    def _std(self, jitter: Array, spread: Array, count: Array, seen: Array) -> dict[str, Array]:
        # Each analysis counts as the square of its age.
        old, weight = self.memory, 3 * seen / (self.memory["age"] + self.recent)
        ratio = _smaller(jitter / (old["scatter"] + spread), self.sudden_threshold**2 / 2)
        scatter = _smaller(
            _larger(old["scatter"] * (1 + weight * (ratio - 1)), self.smallest_variance), Survival().outlier
        )
        samples = old["count"] * (1 - weight) + count
        # The variance of a mean square is 2/n.
        doubt = 1 + self.threshold * (2 / _larger(samples, 1)) ** 0.5
        return {"scatter": scatter, "count": samples, "std_factor": _larger(scatter / doubt, 1) ** 0.5}
