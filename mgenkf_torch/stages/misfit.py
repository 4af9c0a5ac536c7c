"""Widens what a filter reports for the misfit that lasts in its innovations, and keeps a map of it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mgenkf_torch.analysis.misfit import Array, Misfit, first_sums, standardised
from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.fading import Fading
from mgenkf_torch.stages.innovations import quick_array
from mgenkf_torch.stages.sampling import Sampled

MOST_PERIODS = 128
"""Of a map. A longer record has several readings in each."""


@dataclass(kw_only=True)
class LastingMisfit(Sampled):
    """Early analyses count for less, as they do in the parameters that fade. The members are not changed."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        memory, due = self.memory, self.due(cycle)
        if cycle.analysed:
            self._see(cycle)
        if due and "sums" in memory and self.setup.parameters.width:
            self._measure(cycle)
        if "state" in memory:
            cycle.widen(memory["state"], memory["parameters"])

    def _see(self, cycle: OpenCycle) -> None:
        assert cycle.departures is not None and cycle.expected is not None
        memory, reading, zero = self.memory, cycle.reading, self.setup.zero
        given = reading.whiten(reading.values - cycle.expected), cycle.departures.anomalies, reading.weights.sign()
        innovation, anomalies, present = map(quick_array, given)
        residuals = innovation / (1 + (anomalies**2).sum(-2, keepdims=True) / (anomalies.shape[-2] - 1)) ** 0.5
        if "sums" not in memory or memory["sums"]["means"].shape[-1] != residuals.shape[-1]:
            memory |= {"sums": first_sums(zero), "seen": 0, "periods": (), "length": 1}
        sums, seen = {name: quick_array(each) for name, each in memory["sums"].items()}, memory["seen"]
        # A sound filter may be far off for a moment, as at its start. That must not outweigh the rest of the run.
        most, power = Misfit().threshold, Fading().power
        memory["sums"], parts = Misfit.seen(sums, residuals.clip(-most, most), present, (seen / (seen + 1)) ** power)
        self._map(cycle.time, present + 0 * residuals, residuals, (seen + 1) ** power * parts)
        memory["seen"] = seen + 1

    def _map(self, time: float, *rows: Array) -> None:
        """Each period holds its first and last time and the sums of its `rows`. When full, pairs are joined."""

        def joined(first: tuple, second: tuple) -> tuple:
            sums = (quick_array(first[each]) + quick_array(second[each]) for each in range(2, len(first)))
            return first[0], second[1], *sums

        memory, new = self.memory, (time, time, *rows)
        periods = tuple(memory["periods"])
        if memory["seen"] == MOST_PERIODS * memory["length"]:
            periods, memory["length"] = tuple(map(joined, periods[::2], periods[1::2])), 2 * memory["length"]
        begun = memory["seen"] % memory["length"]
        memory["periods"] = (*periods[:-1], joined(periods[-1], new)) if begun else (*periods, new)

    @torch.no_grad()
    def _measure(self, cycle: OpenCycle) -> None:
        """A field's prior would take a factorisation, so fields wait for `widened`."""
        space, lasting = self.setup.parameters, self.lasting
        columns = space.count + sum(law.width for law in space.laws.values())
        if not columns or (lasting.is_cpu and not lasting.any()):
            self.memory |= {name: 0 * self.memory[name] for name in ("state", "parameters") if name in self.memory}
            return
        unit = space.prior_std.where(space.prior_std > 0, torch.inf)
        doubt = Misfit().doubt(((cycle.theta - space.centre) / unit)[..., :columns], lasting)
        self.memory["state"] = doubt.variance(cycle.ensemble)
        self.memory["parameters"] = doubt.variance(space.numbers(cycle.theta))

    @property
    def lasting(self) -> Tensor:
        """Zero for an experiment of a batch that has failed."""
        return Misfit().lasting(self.memory["sums"]).nan_to_num(0, 0) if "sums" in self.memory else self.setup.zero

    @torch.no_grad()
    def widened(self, theta: Tensor, prior: Tensor) -> Tensor:
        """Members that carry the doubt themselves."""
        stretch = Misfit().doubt(standardised(theta, prior).nan_to_num(0, 0, 0), self.lasting).stretch()
        return self.setup.parameters.bounded(theta + stretch @ (theta - theta.mean(-2, keepdim=True)))
