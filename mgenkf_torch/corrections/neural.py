"""A neural network's increment, added to any model."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mgenkf_torch import native
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.channels import Channels
from mgenkf_torch.corrections.flow_terms import FlowTerms
from mgenkf_torch.corrections.fused_network import FusedNetwork
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.corrections.network import ConvNet, ProductNet
from mgenkf_torch.devices import constant, ieee_float32, moved
from mgenkf_torch.equations.text.model import Equation
from mgenkf_torch.errors import InputError, require, require_count, require_positive
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.model import Model, Parameters, value_of
from mgenkf_torch.numerics.tensors import rms

_CALIBRATION = ("shift", "scale", "output_scale")


class IncrementedModel(Model):
    """Calls `add(state, parameters, fraction)` about every `period`; a shorter piece gets its `fraction`."""

    def __init__(
        self, model: Model, period: float, add: Callable[[Tensor, Parameters, float], Tensor], through_solver: bool
    ) -> None:
        self.grid, self.dt, self.outputs, self.laws = model.grid, model.dt, model.outputs, model.laws
        self.rewindable, self.differentiable = model.rewindable, model.differentiable
        self._model, self._period, self._add, self._through_solver = model, period, add, through_solver

    @property
    def accepts_many_starts(self) -> bool:
        return self._model.accepts_many_starts

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        self._model.check_span(start, stop)
        return self.advance_by(state, parameters, start, stop - start)

    def advance_with_outputs(
        self, state: Tensor, parameters: Parameters, start: float, stop: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        last = (stop - start) / max(1, round((stop - start) / self._period))
        if last < stop - start:
            state, start = self.advance(state, parameters, start, stop - last), stop - last
        state, outputs = self._model.advance_with_outputs(state, parameters, start, stop)
        return self._add(state, parameters, last / self._period), outputs

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        pieces = max(1, round(duration / self._period))
        length = duration / pieces
        for piece in range(pieces):
            state = state if self._through_solver else state.detach()
            state = self._model.advance_by(state, parameters, start + piece * length if piece else start, length)
            state = self._add(state, parameters, length / self._period)
        return state


class Neural(Correction):
    """Adds a network's output to the state after each `interval` of time, or after each step if that is `None`.

    The net maps `(sample, input, *nodes)` to `(sample, output, *nodes)`. Its inputs are the
    normalised variables, then one channel per axis if `position`, then one per name in
    `parameters`. Its outputs are an increment per variable or, if `conservative`, a flux per axis
    and variable. `net` defaults to a small convolutional one of the given `width`, `depth` and
    `kernel`. `base` is a `Legendre` or `FlowTerms` correction underneath. The correction is zero at the start.
    On a flow the net multiplies pairs of features, and its increment is made divergence-free.
    """

    def __init__(
        self,
        model: Model,
        interval: float | None,
        *,
        net: nn.Module | None = None,
        base: Legendre | FlowTerms | None = None,
        position: bool = False,
        parameters: Sequence[str] = (),
        conservative: bool = True,
        width: int = 8,
        depth: int = 2,
        kernel: int = 7,
        seed: int = 0,
    ) -> None:
        super().__init__(model)
        self._channels = grid = Channels(model.grid)
        require(not model.awaits_step, "a net is built for one time step; give the model its dt")
        period = model.dt if interval is None else interval
        if period is None:
            raise InputError("this model has no time step to follow; give the correction an interval")
        require_positive("interval", period)
        require(base is None or base.model is model, "the base belongs to another model; build both from the same one")
        self.period, self.base = period, base
        self.position, self.parameter_inputs, self.conservative = position, list(parameters), conservative
        self.inputs = grid.variables + position * grid.dimensions + len(parameters)
        self.outputs = grid.variables * (grid.dimensions if conservative else 1)
        self.architecture = {"width": width, "depth": depth, "kernel": kernel}
        if net is None:
            require_count("width", width)
            require_count("depth", depth, least=0)
            require(kernel > 0 and kernel % 2, f"kernel is {kernel}; give an odd number of nodes")
            require(grid.dimensions <= 3, "the built-in net covers up to three dimensions; pass your own")
        else:
            require(
                (width, depth, kernel, seed) == (8, 2, 7, 0),
                "width, depth, kernel and seed shape the built-in net; drop them",
            )
        built_in = ProductNet if model.grid.constrained else ConvNet
        self.net = built_in(grid, self.inputs, self.outputs, width, depth, kernel, seed) if net is None else net
        # A user's net may not start at zero; this factor does.
        self.gain = None if net is None else nn.Parameter(torch.zeros(1, dtype=torch.float64))
        for name, size, value in zip(_CALIBRATION, (self.inputs, self.inputs, grid.variables), (0, 1, 1), strict=True):
            self.register_buffer(name, torch.full((size,), value, dtype=torch.float64))
        self.positions = grid.positions
        self.free_nodes = np.ones(grid.nodes)
        if isinstance(model, StencilModel):
            for node, end in ((0, model.scheme.left), (-1, model.scheme.right)):
                self.free_nodes[node] = not isinstance(end, Prescribed)
        elif isinstance(model, Equation):
            self.free_nodes = 1.0 - model.prescribed.reshape(model.grid.shape)
        if conservative:
            # An end node has a face on one side only.
            for axis in np.flatnonzero(np.logical_not(grid.periodic)):
                np.moveaxis(self.free_nodes, axis - grid.dimensions, 0)[[0, -1]] = 0
        self._may_fuse = getattr(model, "backend", "auto") in ("auto", "fused")
        self._positions = constant(self.positions.reshape(-1, *grid.nodes))
        self._free_nodes = constant(self.free_nodes)
        if net is not None:
            self._check_net()

    def _check_net(self) -> None:
        shape = (2, self.inputs, *self._channels.nodes)
        wanted = (2, self.outputs, *self._channels.nodes)
        psi = self.flat_weights().detach()
        try:
            found = tuple(self._call_net(self.unflatten(psi), psi.new_zeros(shape)).shape)
        except RuntimeError as error:
            raise InputError(
                f"the net fails on an input of shape {shape} ({error}); make it map that to {wanted}"
            ) from None
        require(found == wanted, f"the net maps {shape} to {found}; make it give {wanted}, padding if need be")

    def _tensors(self) -> dict[str, Tensor]:
        """The base comes first, so that its coefficients lead ψ."""
        tensors: dict[str, Tensor] = {"base": self.base.coefficients} if self.base else {}
        tensors |= self.net.named_parameters("net")
        if isinstance(self.net, ProductNet):
            tensors["net.feature_scale"] = self.net.feature_scale
        if self.gain is not None:
            tensors["gain"] = self.gain
        return tensors | {name: self.get_buffer(name) for name in _CALIBRATION}

    def fitted(self, last_layer_only: bool) -> Tensor:
        tensors = self._tensors()
        names = [name for name, tensor in tensors.items() if tensor.requires_grad]
        layers = [name for name in names if name.startswith("net.")]
        if last_layer_only and layers:
            owner = layers[-1].rpartition(".")[0]
            last = layers[-1:] if self.gain is None else [name for name in layers if name.rpartition(".")[0] == owner]
            names = [name for name in names if name not in layers or name in last]
        return torch.cat([torch.full((each.numel(),), name in names) for name, each in tensors.items()]).nonzero()[:, 0]

    @property
    def _base_size(self) -> int:
        return self.base.coefficients.numel() if self.base else 0

    def scheme_coefficients(self) -> Tensor | None:
        return self.base.coefficients if self.base else None

    def coefficient_names(self) -> list[str]:
        return self.base.coefficient_names() if self.base else []

    def profiles(self, psi: Tensor) -> dict[str, Tensor]:
        return self.base.profiles(psi[..., : self._base_size]) if self.base else {}

    def scales(self, parameters: Mapping[str, Tensor], like: Tensor) -> Tensor:
        ones = torch.ones_like(like[..., self._base_size :])
        return torch.cat([self.base.scales(parameters, like[..., : self._base_size]), ones], -1) if self.base else ones

    def project(self, psi: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        if self.base is None:
            return psi
        return torch.cat([self.base.project(psi[..., : self._base_size], parameters), psi[..., self._base_size :]], -1)

    def _last_layer(self, psi: Tensor) -> Tensor:
        weights = self.unflatten(psi)["gain" if self.gain is not None else f"net.layers.{self.architecture['depth']}"]
        return weights.flatten(psi.ndim - 1)

    def untrained(self, psi: Tensor) -> bool:
        return not self._last_layer(psi).any(-1).all()

    def calibrated(self, psi: Tensor, fields: Tensor, parameters: Mapping[str, Tensor], drift: Tensor) -> Tensor:
        variables, calibrated = self._channels.variables, psi.clone()
        pictures, drift = (self._channels.pictures(each).unflatten(0, (len(psi), -1)) for each in (fields, drift))
        fields, drift = (each.transpose(1, 2).flatten(2) for each in (pictures, drift))
        weights = self.unflatten(calibrated[:, 0])
        shift, scale, output_scale = (weights[name] for name in _CALIBRATION)
        shift[:, :variables], scale[:, :variables] = fields.mean(2), fields.std(2)
        for channel, name in enumerate(self.parameter_inputs, self.inputs - len(self.parameter_inputs)):
            values = torch.as_tensor(value_of(name, parameters)).flatten(1)
            shift[:, channel] = values.mean(1)
            # A parameter that has not moved yet may still move by a good part of itself.
            scale[:, channel] = torch.maximum(values.std(1, correction=0), values.mean(1).abs() / 2)
        size = rms(drift) * self.period
        if self.model.grid.constrained:
            # A velocity's components share a unit.
            scale[:, :variables], size = scale[:, :variables].amax(1, keepdim=True), size.amax(1, keepdim=True)
        scale.masked_fill_(scale == 0, 1)
        if isinstance(self.net, ProductNet):
            centre, unit = (
                each[:, None, :variables][(..., *[None] * self._channels.dimensions)] for each in (shift, scale)
            )
            weights["net.feature_scale"][:] = self.net.feature_scale_of((pictures - centre) / unit)
        output_scale[:] = torch.where(size > 0, size, 1e-3 * scale[:, :variables])
        return psi.where(self._last_layer(psi).any(-1, keepdim=True), calibrated)

    def corrected(self, psi: Tensor) -> Model:
        return self.for_training(psi, through_solver=True)

    def for_training(self, psi: Tensor, through_solver: bool) -> Model:
        coefficients = (psi if through_solver else psi.detach())[..., : self._base_size]
        model = self.base.corrected(coefficients) if self.base else self.model
        return IncrementedModel(model, self.period, self._adder(psi), through_solver)

    def _adder(self, psi: Tensor) -> Callable[[Tensor, Parameters, float], Tensor]:
        grid, fused = self.model.grid, None
        if type(self.net) is ConvNet and len(grid.shape) == 1 and psi.is_cpu and self._may_fuse and native.enabled:
            positions = self.positions[: int(self.position)]
            fused = FusedNetwork(self.net, psi, self._base_size, positions, self.free_nodes, self.conservative)
        weights = functools.cache(
            lambda device, dtype, recording: self.unflatten(moved(psi, torch.empty(0, dtype=dtype, device=device)))
        )

        def add(state: Tensor, parameters: Parameters, fraction: float) -> Tensor:
            extras = [value_of(name, parameters) for name in self.parameter_inputs]
            alike = state.is_cpu and state.dtype == psi.dtype
            if fused and alike and not any(getattr(each, "requires_grad", False) for each in extras):
                return fused(state, extras, fraction)
            own = weights(state.device, state.dtype, torch.is_grad_enabled())
            return torch.add(state, self._increment(own, state, parameters), alpha=fraction)

        return add

    def increment(self, psi: Tensor, state: Tensor, parameters: Parameters) -> Tensor | None:
        return self._adder(psi)(state, parameters, 1.0) - state

    def _call_net(self, weights: Mapping[str, Tensor], inputs: Tensor) -> Tensor:
        own = {name: each.to(inputs) if each.is_floating_point() else each for name, each in self.net.named_buffers()}
        own |= {name.removeprefix("net."): each for name, each in weights.items() if name.startswith("net.")}
        training = self.net.training
        # Dropout and batch statistics would make the model depend on chance and on other members.
        self.net.eval()
        try:
            with ieee_float32():
                return torch.func.functional_call(self.net, own, inputs)
        finally:
            self.net.train(training)

    def _increment(self, weights: dict[str, Tensor], state: Tensor, parameters: Parameters) -> Tensor:
        grid, leading = self._channels, state.shape[: -len(self.model.grid.shape)]
        fields = grid.pictures(state)
        channels = [fields]
        if self.position:
            channels.append(self._positions.like(state).expand(len(fields), -1, *grid.nodes))
        for name in self.parameter_inputs:
            channels.append(grid.pictures(torch.zeros_like(state) + value_of(name, parameters))[:, :1])
        inputs = torch.cat(channels, 1)
        rows = weights["shift"].shape[:-1]
        if math.prod(rows) == 1:
            shared = {name: each.reshape(each.shape[len(rows) :]) for name, each in weights.items()}
            return grid.increment(self._from_inputs(shared, inputs), state)
        # Members that share their weights pass through one convolution.
        sharing = next(count for count, length in enumerate(reversed(rows)) if length > 1)
        groups = leading[: len(leading) - sharing]
        own = {
            name: each.expand(*groups, *each.shape[len(rows) - sharing :]).reshape(-1, *each.shape[len(rows) :])
            for name, each in weights.items()
        }
        return grid.increment(torch.func.vmap(self._from_inputs)(own, inputs.unflatten(0, (groups.numel(), -1))), state)

    def _from_inputs(self, weights: Mapping[str, Tensor], inputs: Tensor) -> Tensor:
        grid = self._channels
        shift, scale, output_scale = (weights[name].reshape(-1, *[1] * grid.dimensions) for name in _CALIBRATION)
        outputs = self._call_net(weights, (inputs - shift) / scale)
        if self.conservative:
            outputs = _divergence(outputs.split(grid.variables, 1))
        return outputs * (output_scale * weights.get("gain", 1.0)) * self._free_nodes.like(inputs)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "neural",
            "interval": self.period,
            "base": self.base.describe() if self.base else None,
            "position": self.position,
            "parameters": self.parameter_inputs,
            "conservative": self.conservative,
            "architecture": self.architecture if self.gain is None else None,
        }


def _divergence(fluxes: Sequence[Tensor]) -> Tensor:
    """A node's output for an axis is the flux through the face after it."""
    return torch.stack([flux.roll(1, axis) - flux for axis, flux in enumerate(fluxes, -len(fluxes))]).sum(0)
