import pytest
import torch
from helpers import assert_close, burgers_pair, open_ends, randn
from torch import nn

import mgenkf_torch as mg
from mgenkf_torch import compiled


def gradients(output, inputs):
    return torch.autograd.grad((output * randn(*output.shape, seed=9)).sum(), inputs)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_fused_adjoint_equals_autograd_through_conv1d(periodic):
    grid = mg.Grid((0, 1), 12, periodic=periodic)
    scheme = mg.burgers("viscosity", **({} if periodic else open_ends()))
    inputs = (1 + 0.1 * randn(2, 5, grid.size), randn(5, 1), 0.01 * randn(2, 5, 1).abs(), 0.01 * randn(2, 1, 6))
    state, amplitude, viscosity, psi = (each.requires_grad_() for each in inputs)
    found = []
    for backend in ("fused", "conv1d"):
        model = mg.Legendre(mg.StencilModel(scheme, grid, 0.01, backend=backend), 2).corrected(psi)
        output = model.advance(state, {"amplitude": amplitude, "viscosity": viscosity}, 0, 0.05)
        found.append(gradients(output, [state, viscosity, psi] + [amplitude] * (not periodic)))
    for fused, plain in zip(*found, strict=True):
        assert_close(fused, plain)


@pytest.mark.parametrize("rows", [(), (5,), (2, 1), (2, 5)])
@pytest.mark.parametrize(
    "options",
    [{}, {"conservative": False, "position": True, "parameters": ["amplitude"], "width": 5, "depth": 1, "kernel": 3}],
)
@pytest.mark.parametrize("periodic", [False, True])
def test_the_compiled_net_equals_the_module_in_value_and_gradient(rows, options, periodic, monkeypatch):
    model = mg.StencilModel(
        mg.burgers(0.01, **({} if periodic else open_ends())), mg.Grid((0, 1), 12, periodic=periodic), 0.01
    )
    correction = mg.Neural(model, 0.02, **options)
    own = correction.flat_weights().detach()
    psi = (own + 0.1 * randn(*rows, len(own))).requires_grad_()
    state, parameters = (1 + 0.3 * randn(2, 5, model.grid.size)).requires_grad_(), {"amplitude": randn(5, 1)}
    found = []
    for enabled in (True, False):
        monkeypatch.setattr(compiled, "enabled", enabled)
        output = correction.corrected(psi).advance(state, parameters, 0, 0.05)
        by_state, by_psi = gradients(output, [state, psi])
        found.append((output, by_state, by_psi[..., correction.fitted(False)]))
    for fused, plain in zip(*found, strict=True):
        assert_close(fused, plain)


def own_net():
    return nn.Sequential(nn.Conv1d(1, 4, 5, padding=2), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(), nn.Conv1d(4, 1, 1))


@pytest.mark.parametrize("net", [None, own_net()])
@pytest.mark.parametrize("interval", [None, 0.0625])
def test_a_neural_correction_is_zero_at_the_start(net, interval):
    _, model = burgers_pair()
    state, parameters = 1 + 0.1 * randn(3, 41), {"amplitude": 0.2}
    assert_close(
        mg.Neural(model, interval, net=net)(state, parameters, 0, 0.125), model.advance(state, parameters, 0, 0.125)
    )


def test_the_flux_form_conserves_each_variable_in_two_dimensions():
    class Still(mg.Model):
        grid = mg.Grid([(0, 1), (0, 1)], (6, 5), periodic=True, variables=2)

        def advance(self, state, parameters, start, stop):
            return state

    correction, state = mg.Neural(Still(), 1.0, kernel=3), randn(3, 2, 6, 5)
    psi = correction.flat_weights().detach()
    change = correction.corrected(psi + 0.1 * randn(len(psi))).advance(state, {}, 0, 1) - state
    assert change.abs().max() > 0.01
    assert change.sum((-2, -1)).abs().max() < 1e-13


def test_a_net_of_the_wrong_shape_is_refused():
    with pytest.raises(mg.InputError, match=r"make it give \(2, 1, 41\)"):
        mg.Neural(burgers_pair()[1], 0.0625, net=nn.Conv1d(1, 1, 3))


@pytest.mark.parametrize("make_net", [lambda: None, own_net])
def test_a_saved_correction_loads_whole(make_net, tmp_path):
    _, model = burgers_pair()
    correction = mg.Neural(model, 0.0625, net=make_net(), base=mg.Legendre(model, 1))
    psi = correction.flat_weights().detach()
    correction.load_flat_weights(psi + 1e-3 * randn(len(psi)))
    mg.save_correction(correction, tmp_path / "c.safetensors")
    loaded = mg.load_correction(tmp_path / "c.safetensors", model, net=make_net())
    arguments = (1 + 0.1 * randn(2, 41), {"amplitude": 0.2}, 0, 0.25)
    assert torch.equal(loaded(*arguments), correction(*arguments))


def test_a_correction_for_another_grid_or_step_is_refused_by_name(tmp_path):
    fine, coarse = burgers_pair()
    mg.save_correction(mg.Legendre(coarse), path := tmp_path / "c.safetensors")
    with pytest.raises(
        mg.InputError, match=r"c.safetensors was made for grid cells = \[40\], and this run has \[320\]"
    ):
        mg.load_correction(path, fine)
    with pytest.raises(mg.InputError, match="made for time step"):
        mg.load_correction(path, mg.StencilModel(coarse.scheme, coarse.grid, coarse.dt / 2))
