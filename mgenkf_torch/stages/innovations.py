"""What a filter learns about its own errors from its innovations."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass(kw_only=True)
class Innovations(Stage):
    """Running statistics of the innovations, each `(*batch, 1, 1)` and in units of the stated std.

    The innovations of a sound filter are uncorrelated in time, whatever the sensors' true error. So their
    correlation tells how much noise the model needs, and their scatter from one reading to the next tells that error.
    """

    adds_noise: bool
    scales_std: bool
    chaotic: bool
    first_noise: float = 0.1
    """Chaos can be lost before the innovations show that it needs noise."""
    head_start: int = 8
    noise_rate: float = 1.5
    noise_decay: float = 1.5
    slow_threshold: float = 2.0
    sudden_threshold: float = 5.0
    sudden_memory: int = 8
    smallest_variance: float = 0.25
    """Innovations this far below the stated error are too small to act on."""
    largest_factor: float = 100
    """Beyond this it is the run that has gone wrong, not the stated std."""

    def start(self) -> None:
        zero = self.setup.zero
        self.memory = dict.fromkeys(("age", "slow", "sudden", "count", "surprise"), zero)
        self.memory |= dict.fromkeys(("variance", "scatter", "std_factor"), zero + 1)
        self.memory["noise"] = zero + self.first_noise * self.chaotic

    @property
    def age(self) -> Tensor:
        """Analyses since the last surprise, after a head start."""
        return self.memory["age"] + self.head_start

    def before_analysis(self, cycle: OpenCycle) -> None:
        if self.scales_std:
            cycle.reading = replace(cycle.reading, weights=cycle.reading.weights / self.memory["std_factor"])

    def after_analysis(self, cycle: OpenCycle) -> None:
        assert cycle.departures is not None
        stated, used = cycle.stated.weights, cycle.reading.weights
        self._see(cycle.departures, cycle.innovation, (stated / used).where(used > 0, 0))
        cycle.tracked = self.memory

    def after_cycle(self, cycle: OpenCycle) -> None:
        # The weight of the latest value in a running mean over about the last sixth of the age.
        cycle.tracked = self.memory | {"weight": 6 / self.age}
        cycle.adapted = torch.cat([self.memory["noise"] * self.adds_noise, self.memory["std_factor"]], -1)

    def _see(self, departures: Departures, innovation: Tensor, unit: Tensor) -> None:
        """`departures` and the best estimate's `innovation` are in each sensor's `unit` times its stated std."""
        old, anomalies, innovation = self.memory, departures.anomalies.detach(), innovation.detach()
        spread = anomalies.square().sum(-2, keepdim=True) / (anomalies.shape[-2] - 1)
        now, stated = innovation * (1 + spread).rsqrt(), innovation * unit
        if "last" not in old or old["last"].shape != now.shape:
            self.memory = old | {"last": now, "last_stated": stated}
            return
        present = innovation != 0
        paired = present & (old["last"] != 0)
        count = paired.sum(-1, keepdim=True).to(now)

        def mean(values: Tensor) -> Tensor:
            return (values * paired).sum(-1, keepdim=True) / count.clamp(min=1)

        new = {"last": now.where(present, old["last"]), "last_stated": stated.where(present, old["last_stated"])}
        seen = (count > 0).to(now)
        new |= self._noise(mean(now * old["last"]), mean(now.square()), mean(spread), count, seen)
        jitter = mean((stated - old["last_stated"]).square()) / 2
        self.memory = old | new | (self._std(jitter, mean(spread * unit**2), count, seen) if self.scales_std else {})

    def _noise(self, product: Tensor, square: Tensor, spread: Tensor, count: Tensor, seen: Tensor) -> dict[str, Tensor]:
        """Correlation fills two leaky sums. Only what overflows them, being more than chance, changes the noise."""
        old, age = self.memory, self.age
        variance = torch.lerp(old["variance"], square, seen / self.sudden_memory)
        size = torch.maximum(variance, square / self.sudden_memory).clamp(min=self.smallest_variance)
        # A filter that is lost has correlated innovations however wide it is, and more noise would not help it.
        too_wide = (1 - variance).clamp(min=0) * (spread / (1 + spread)).square()
        evidence = (product / size - too_wide) * count.sqrt()

        def filled(name: str, memory: Tensor | float, threshold: float) -> tuple[Tensor, Tensor]:
            level, brim = old[name] * (1 - seen / memory) + evidence, threshold * (memory / 2) ** 0.5
            return (kept := level.clamp(-brim, brim)), level - kept

        slow, overflow = filled("slow", age / 2, self.slow_threshold)
        sudden, surprise = filled("sudden", self.sudden_memory, self.sudden_threshold)
        change = overflow * count.clamp(min=1).rsqrt() * (size.clamp(min=1) * (1 + spread)).sqrt()
        # Noise that nothing speaks for dies away.
        decay = self.noise_decay * seen * (1 - slow / (self.slow_threshold * (age / 4).sqrt())).clamp(0, 1)
        noise = old["noise"] + (self.noise_rate * change - decay * old["noise"]) / age
        # More than the whole innovation would only drive members out of the model's range.
        noise = noise.minimum((size * (1 + spread)).sqrt())
        age = torch.where(surprise > 0, old["age"] / 2, old["age"] + seen)
        return {
            "variance": variance,
            "slow": slow,
            "sudden": sudden,
            "noise": noise.clamp(min=0),
            "age": age,
            "surprise": surprise,
        }

    def _std(self, jitter: Tensor, spread: Tensor, count: Tensor, seen: Tensor) -> dict[str, Tensor]:
        old, weight = self.memory, 3 * seen / self.age
        ratio = (jitter / (old["scatter"] + spread)).clamp(max=12)
        scatter = (old["scatter"] * (1 + weight * (ratio - 1))).clamp(self.smallest_variance, self.largest_factor**2)
        samples = old["count"] * (1 - weight) + count
        doubt = 1 + 3 * samples.clamp(min=1).rsqrt()
        return {"scatter": scatter, "count": samples, "std_factor": (scatter / doubt).clamp(min=1).sqrt()}
