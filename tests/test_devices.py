"""The GPU path, as far as a machine without one can show; the CUDA tests run wherever there is one."""

import shutil

import pytest
import torch
from helpers import QUICK, amplitude_prior, assert_close, burgers_pair, burgers_twin, randn, stepped
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mgenkf_torch as mg

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


class NoStrayTensors(TorchDispatchMode):
    """Fails an operation that mixes devices. Reading a meta tensor's value fails by itself."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        devices = {
            each.device.type
            for each in tree_leaves((arguments, options))
            if isinstance(each, torch.Tensor) and each.ndim
        }
        assert len(devices) <= 1, f"{function} mixes {devices}"
        return function(*arguments, **(options or {}))


def options_of(case, coarse):
    return {
        "paper": {"correction": mg.Legendre(coarse), "inner": mg.InnerEnKF(), "gross_error": 5},
        "net": {"correction": mg.Neural(coarse, 1 / 16, position=True, parameters=["amplitude"]), "bias": "widen"},
        "auto": {"auto": True, "correction": mg.Legendre(coarse)},
        "letkf": {
            "analysis": mg.LETKF(rotate=True),
            "localisation": mg.Localisation(0.5),
            "inflation": mg.Inflation(adaptive=True, rescue=True, relaxation=0.3, additive=0.01),
            "bounds": (0, 2),
        },
    }[case]


@pytest.mark.parametrize("case", ["paper", "net", "letkf", "auto"])
def test_a_cycle_keeps_every_tensor_on_its_device(case):
    scheme = mg.burgers(0.005, left=mg.Inlet(1, [mg.Sinusoid("amplitude")]), right=mg.Series([0, 1], [1, 1]))
    fine, coarse = (mg.StencilModel(scheme, mg.Grid((0, 2), cells), 0.02) for cells in (16, 8))
    options = {"parameters": amplitude_prior(), "members": 6, "seed": [0, 1], "device": "meta"} | options_of(
        case, coarse
    )
    with NoStrayTensors():
        estimator = mg.MGEnKF(fine, coarse, 1.0, **options)
        *_, cycle = estimator.assimilating(mg.Observations([0.0625, 0.125], randn(2, 2), [0.4, 1], std=0.1))
    assert cycle.fine.is_meta and cycle.ensemble.shape == (2, 6, 9)


def test_convolutions_ask_for_ieee_precision_and_restore_the_setting(monkeypatch):
    seen, original, before = set(), torch.conv1d, torch.backends.cudnn.conv.fp32_precision
    monkeypatch.setattr(
        torch, "conv1d", lambda *given: (seen.add(torch.backends.cudnn.conv.fp32_precision), original(*given))[1]
    )
    _, coarse = burgers_pair("conv1d")
    mg.Neural(coarse, 1 / 16)(torch.ones(2, 41), {"amplitude": 0.1}, 0, 1 / 16)
    assert (seen, torch.backends.cudnn.conv.fp32_precision) == ({"ieee"}, before)


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_the_compiled_stepper_equals_conv1d_and_compiles_once(device):
    state, parameters = (1 + 0.1 * randn(4, 41)).to(device), {"amplitude": randn(4, 1).to(device)}
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    for seed, stop in ((0, 0.0625), (1, 0.037)):
        psi = 1e-3 * randn(10, seed=seed).to(device)
        models = (mg.Legendre(burgers_pair(backend)[1]).corrected(psi) for backend in ("compiled", "conv1d"))
        assert_close(*(model.advance(state, parameters, 0, stop) for model in models))
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == graphs + 1


@needs_cuda
def test_a_forecast_on_cuda_never_waits_for_the_host():
    _, coarse = burgers_pair()
    arguments = (torch.ones(4, 41, device="cuda"), {"amplitude": torch.ones(4, 1, device="cuda")}, 0, 0.0625)
    expected = coarse.advance(*arguments)
    torch.cuda.set_sync_debug_mode("error")
    try:
        again = coarse.advance(*arguments)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(again, expected)


@needs_cuda
@pytest.mark.parametrize("case", ["net", "letkf"])
def test_cuda_agrees_with_the_cpu(case):
    fine, coarse = burgers_pair(length=2)
    filters = (
        mg.MGEnKF(fine, coarse, 1.0, parameters=amplitude_prior(), members=8, device=device, **options_of(case, coarse))
        for device in ("cuda", "cpu")
    )
    assert_close(*(stepped(each, burgers_twin(fine, end_time=1))[-1].fine.cpu() for each in filters), 1e-8)


@needs_cuda
@pytest.mark.parametrize("preset", ["burgers", "burgers-neural"])
def test_a_run_on_cuda_learns_saves_and_resumes(preset, tmp_path):
    mg.run(preset, QUICK | {"device": "cuda"}, out=tmp_path)
    assert mg.resume(tmp_path, {"end_time": 7}).dataset.inner_accepted.sum() > 0
