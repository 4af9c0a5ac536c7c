"""The GPU path, as far as a machine without one can show; the CUDA tests run wherever there is one."""

import functools
import shutil
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from device_calls import counted_cycles
from helpers import QUICK, amplitude_prior, assert_close, burgers_pair, burgers_twin, randn, stepped
from pretend_device import DEVICE, pretend_device, pretend_gpus

import mgenkf_torch as mg
from mgenkf_torch import devices
from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.guesses import Guesser
from mgenkf_torch.inner.minimise import minimise
from mgenkf_torch.training import command, launch

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture
def without_float64(monkeypatch):
    """A device like Apple's."""
    monkeypatch.setattr(devices, "WITHOUT_FLOAT64", (DEVICE.type,))
    with pretend_device(has_float64=False) as counts:
        yield counts


def options_of(case, coarse):
    return {
        "paper": {"correction": mg.Legendre(coarse), "inner": mg.InnerEnKF(), "gross_error": 5},
        "net": {"correction": mg.Neural(coarse, 1 / 16, position=True, parameters=["amplitude"]), "bias": "widen"},
        "greedy": {"correction": mg.Legendre(coarse, 1), "inner": mg.InnerEnKF(sensors=mg.GreedySensors(3))},
        "iterated": {
            "correction": mg.Legendre(coarse, 1),
            "inner": mg.Iterated(horizon=1, replay=4, sensors=mg.GreedySensors(5)),
        },
        "gradient": {
            "correction": mg.Neural(coarse, 1 / 16, base=mg.Legendre(coarse, 0), parameters=["amplitude"], width=2),
            "inner": mg.Gradient(horizon=1, replay=8, evaluations=3, tolerance=0),
        },
        "reruns": {"update": "parameters", "parameters": {"amplitude": mg.Parameter(0.6, 0.3)}},
        "auto": {"auto": True, "correction": mg.Legendre(coarse)},
        "letkf": {
            "analysis": mg.LETKF(rotate=True),
            "localisation": mg.Localisation(0.5),
            "inflation": mg.Inflation(adaptive=True, rescue=True, relaxation=0.3, additive=0.01),
            "bounds": (0, 2),
        },
    }[case]


def small_pair():
    scheme = mg.burgers(0.05, left=mg.Inlet(1, [mg.Sinusoid("amplitude")]), right=mg.Series([0, 1], [1, 1]))
    return [mg.StencilModel(scheme, mg.Grid((0, 2), cells), 1 / 32) for cells in (16, 8)]


def last_cycle(case, **options):
    fine, coarse = small_pair()
    options |= {"parameters": amplitude_prior(), "members": 6, "seed": [0, 1]} | options_of(case, coarse)
    readings = mg.Observations(torch.arange(1, 6) / 16, 1 + 0.1 * randn(5, 2), [0.4, 1], std=0.1)
    with torch.no_grad():
        return list(mg.MGEnKF(fine, coarse, 1.0, **options).assimilating(readings))[-1]


CASES = ["paper", "reruns", "net", "letkf", "auto", "greedy", "iterated", "gradient"]


@pytest.mark.parametrize("case", CASES)
def test_a_device_gives_what_the_cpu_gives(case):
    expected = last_cycle(case, device="cpu")
    with pretend_device():
        cycle = last_cycle(case, device=DEVICE)
        assert cycle.fine.device == cycle.ensemble.device == DEVICE
        assert_close(cycle.ensemble.cpu(), expected.ensemble, 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_float32_cycle_needs_no_float64_on_its_device(case, without_float64):
    assert last_cycle(case, device=DEVICE, dtype=torch.float32).ensemble.isfinite().all()


SMALL_BURGERS = {"grid.fine_dx": 0.0625, "grid.cfl": 0.125, "equation.viscosity": 0.05, "twin.spin_up": 0}
SMALL_FLOW = {"grid.fine_cells": 16, "grid.coarse_cells": 8, "twin.cells": 16, "initial.develop.time": 0.2}
SMALL_FLOW |= {"twin.random": 5, "end_time": 0.8, "output.average_from": None}
SMALL_WAKE = {"grid.domain": [[-2, 10], [-2, 2]], "grid.fine_dx": 0.25, "twin.dx": 0.25, "twin.dt": 0.125}
SMALL_WAKE |= {"twin.spin_up": 0, "initial.spin_up": 0, "end_time": 0.5, "output.average_from": None}
SMALL_RUNS = {
    "advection": {"end_time": 0.25, "outer.start": 0, "twin.spin_up": 0, "inner.method": "none"},
    "burgers": SMALL_BURGERS | {"end_time": 0.5, "outer": {}, "output.average_from": None, "grid.cfl": None},
    "kolmogorov": SMALL_FLOW,
    "cylinder-wake": SMALL_WAKE,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("preset", SMALL_RUNS)
def test_a_float32_run_is_recorded_saved_and_resumed_on_a_device(preset, without_float64, tmp_path):
    keys = SMALL_RUNS[preset] | {"device": DEVICE.type, "dtype": "float32", "members": 4, "output.figures": False}
    assert mg.run(preset, keys, out=tmp_path).dataset.ensemble_mean.notnull().all()
    assert without_float64["operators"] and (tmp_path / "checkpoint.safetensors").exists()
    resumed = mg.resume(tmp_path, {"end_time": 2 * keys["end_time"]}).dataset
    assert resumed.time.max() > keys["end_time"] and resumed.ensemble_mean.notnull().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["ies", "esmda"])
def test_a_float32_calibration_runs_on_a_device(method, without_float64):
    keys = {"device": DEVICE.type, "dtype": "float32", "members": 6, "end_time": 0.125}
    keys |= SMALL_BURGERS | {"twin.region": [0, 0.3], "calibrate.start": 0}
    result = mg.calibrate("burgers", keys | {"calibrate.method": method, "calibrate.iterations": 2})
    assert without_float64["operators"] and 0 < result.summary["parameters"]["amplitude"]["std"] < 0.05


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_float64_weights_and_data_train_on_a_device_that_has_none(without_float64):
    fine, coarse = small_pair()
    data = mg.FineRunData.simulate(
        fine, coarse.grid, 1.0, interval=1 / 16, parameters=amplitude_prior(), runs=4, cycles=3, horizon=2
    )
    module = mg.CorrectionModule(mg.Neural(coarse, 1 / 16, base=mg.Legendre(coarse, 0)))
    module.trainer = mock.Mock(datamodule=data, strategy=SimpleNamespace(root_device=DEVICE))
    with pytest.warns(UserWarning, match="trains in float32"):
        module.setup("fit")
    module.trainer = None
    assert module.correction.flat_weights().to(DEVICE).dtype == torch.float32
    batch = module.transfer_batch_to_device(next(iter(data.train_dataloader())), DEVICE, 0)
    module.training_step(batch, 0).backward()
    assert batch["states"].device == DEVICE and module.correction.net.layers[-1].grad.any()


def test_weights_and_gradients_come_back_into_the_hosts_float64(without_float64):
    _, coarse = small_pair()
    correction = mg.Neural(coarse, 1 / 16, base=mg.Legendre(coarse, 0))
    psi = correction.flat_weights().detach().float() + 0.01
    correction.load_flat_weights(psi.to(DEVICE))
    assert_close(correction.flat_weights(), psi.double(), 0)
    given = (1 + 0.1 * randn(3, 9)).float().to(DEVICE), {"amplitude": 0.1}, 0, 0.125
    for state in (correction(*given), correction.as_model().advance(*given)):
        assert all(each.any() for each in torch.autograd.grad(state.sum(), list(correction.parameters())))


def test_a_filter_hands_values_and_gradients_back_in_float64(without_float64):
    options = {"members": 4, "initial_std": 0.1, "device": DEVICE, "dtype": torch.float32}
    (fine, coarse), initial = small_pair(), torch.ones(17, dtype=torch.float64, requires_grad=True)
    estimator = mg.MGEnKF(fine, coarse, initial, parameters=amplitude_prior(), **options)
    assert torch.autograd.grad(estimator.fine.sum() + estimator.ensemble.sum(), initial)[0].all()
    estimator = mg.EnKF(mg.ExternalModel(coarse.grid), 1.0, **options)
    assert mg.exchange(estimator, 1, randn(4, 9), [0.5], [1], std=0.1).dtype == torch.float64


@pytest.mark.parametrize("spread", [1, 1e8])
def test_a_large_batch_is_factorised_in_parts(spread):
    """The wide spread takes the SVD in place of the eigenvectors."""
    given = [randn(4, 5000, *shape, seed=seed) for seed, shape in enumerate([(3, 1), (3, 2), (1, 2)])]
    given[1] = spread * (given[1] - given[1].mean(-2, keepdim=True))
    expected, _ = mg.ETKF().update(given[0], Departures(*given[1:], None))
    with pretend_device():
        ensemble, *departures = (each.to(DEVICE) for each in given)
        assert_close(mg.ETKF().update(ensemble, Departures(*departures, None))[0].cpu(), expected, 1e-6)


@pytest.mark.parametrize(("device", "gpus"), [("cuda", [0, 1]), ("auto", [0, 1]), ("cuda:2", [2, 3])])
@pytest.mark.parametrize("rank", [0, 1])
def test_the_processes_of_a_training_agree_on_their_gpus(device, gpus, rank, monkeypatch):
    for name, value in {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2, "TORCHELASTIC_RUN_ID": 0}.items():
        monkeypatch.setenv(name, str(value))
    config = load_config("burgers-neural", {"device": device, "train.devices": 2}, command="train")
    group = {"is_initialized": lambda: True, "get_rank": lambda: rank, "get_world_size": lambda: 2}
    with pretend_gpus(4), mock.patch.multiple(torch.distributed, **group), launch.launched(config) as launched:
        assert command._devices(config, launched) == ("cuda", gpus) and torch.cuda.current_device() == gpus[rank]


@pytest.mark.parametrize("kind", ["legendre", "net"])
def test_a_correction_as_a_model_follows_the_state_to_its_device(kind):
    scheme = mg.burgers("viscosity", left=mg.Fixed(1), right=mg.Outlet())
    coarse = mg.StencilModel(scheme, mg.Grid((0, 2), 8), 1 / 32)
    correction = (
        mg.Legendre(coarse, 1) if kind == "legendre" else mg.Neural(coarse, 1 / 16, base=mg.Legendre(coarse, 1))
    )
    correction.load_flat_weights(correction.flat_weights() + 0.01)
    state, viscosity = 1 + 0.1 * randn(3, 9), 0.01 * randn(3, 1).abs()
    expected = correction.as_model().advance(state, {"viscosity": viscosity}, 0, 0.125)
    with pretend_device():
        moved = correction.as_model().advance(state.to(DEVICE), {"viscosity": viscosity.to(DEVICE)}, 0, 0.125)
        assert_close(moved.cpu(), expected)


def test_a_device_takes_all_fluxes_at_once_and_a_cpu_some_members_at_a_time():
    grid = mg.StaggeredGrid([(0, 2), (0, 1)], (128, 96), boundaries={"top": mg.Wall(("lid", 0)), "bottom": mg.Wall()})
    model = mg.NavierStokes(grid, 1e-4, viscosity="viscosity", eddy_viscosity="eddy", backend="torch")
    widths = {"lid": 1, "viscosity": 1, "eddy": grid.sites.size}
    state, parameters = randn(5, grid.size), {name: 0.01 * randn(5, width).abs() for name, width in widths.items()}
    expected = model.advance(state, parameters, 0, 1e-4)
    with pretend_device():
        parameters = {name: each.to(DEVICE) for name, each in parameters.items()}
        assert_close(model.advance(state.to(DEVICE), parameters, 0, 1e-4).cpu(), expected)


def test_mps_is_refused_until_torch_may_fall_back_on_the_cpu(monkeypatch):
    monkeypatch.delenv("PYTORCH_ENABLE_MPS_FALLBACK", raising=False)
    monkeypatch.setattr(torch, "empty", lambda *_, device, **__: SimpleNamespace(device=torch.device(device)))
    with pytest.raises(mg.InputError, match="PYTORCH_ENABLE_MPS_FALLBACK=1"):
        devices.checked_device("mps", torch.float32)
    monkeypatch.setenv("PYTORCH_ENABLE_MPS_FALLBACK", "1")
    assert devices.checked_device("mps", torch.float32).type == "mps"


@pytest.mark.parametrize("preset", ["burgers", "burgers-neural", "kolmogorov"])
def test_a_cycles_calls_and_reads_do_not_grow_with_the_batch(preset):
    keys = {"members": 6} | (SMALL_FLOW if preset == "kolmogorov" else SMALL_BURGERS)
    # The same two seeds again, since how many steps a fit takes depends on the data.
    few, many = (counted_cycles(preset, [100, 101] * repeats, keys) for repeats in (2, 8))
    assert few == many and [fitted for *_, fitted in many] == [False, True]


@pytest.mark.parametrize(("preset", "most"), [("burgers", 2002), ("kolmogorov", 967)])
def test_an_ordinary_cycle_makes_few_calls(preset, most):
    """Half of what one call for each term and each flux would take."""
    (calls, _, fitted), _ = counted_cycles(preset, [100, 101], {"members": 12})
    assert 0 < calls <= most and not fitted


@pytest.mark.parametrize(("preset", "keys"), [("burgers", {}), ("burgers", {"grid.cfl": None}), ("kolmogorov", {})])
def test_an_ordinary_cycle_reads_the_device_once(preset, keys):
    (_, reads, fitted), _ = counted_cycles(preset, [100, 101], {"members": 12} | keys)
    assert reads == 1 and not fitted


def test_a_cycle_that_guessed_wrongly_is_repeated():
    def blowing_up(state, parameters, start, stop):
        kept = torch.arange(6, device=state.device)[:, None] != (2 if start == 3 else -1)
        return (0.9 * state + parameters["amplitude"]).where(kept, torch.nan)

    def last(device):
        options = {"members": 6, "initial_std": 0.1, "parameters": amplitude_prior(), "gross_error": 5, "auto": True}
        estimator = mg.DualEnKF(mg.TorchModel(blowing_up, mg.Grid((0, 2), 8)), 1.0, device=device, **options)
        cycles = list(estimator.assimilating(mg.Observations(range(1, 7), 1 + 0.1 * randn(6, 2), [0.4, 1], std=0.1)))
        assert sum(estimator.health.replaced) > 0
        return cycles[-1].ensemble.cpu()

    expected = last("cpu")
    with pretend_device():
        assert_close(last(DEVICE), expected)


@pytest.mark.parametrize("kind", ["stencil", "flow"])
def test_a_guessed_step_costs_one_read_and_is_never_wrong(kind):
    def built():
        if kind == "flow":
            return mg.NavierStokes(mg.StaggeredGrid([(0, 2), (0, 2)], 8), 1 / 32, viscosity="viscosity", shorten=True)
        return mg.StencilModel(mg.burgers("viscosity"), mg.Grid((0, 2), 8, periodic=True), 1 / 32, shorten=True)

    model = built()
    state, guesser, undo = 0.1 + 0.01 * randn(3, model.grid.size), Guesser(), mock.Mock()

    def forecasts(model, state, viscosity):
        parameters = {"viscosity": state.new_full((3, 1), viscosity)}
        return model.advance(model.advance(state, parameters, 0, 0.125), parameters, 0.125, 0.25)

    # The third needs shorter steps, and so does the fifth.
    for size, viscosity, reads, undone in [
        (1, 0.1, 2, 0),
        (1.1, 0.11, 1, 0),
        (1, 3, 3, 1),
        (1, 0.1, 2, 1),
        (100, 0.1, 3, 2),
    ]:
        expected = forecasts(built(), size * state, viscosity)
        with pretend_device() as counts:
            found = guesser.run(functools.partial(forecasts, model, size * state.to(DEVICE), viscosity), undo)
            assert (counts["reads"], undo.call_count) == (reads, undone)
            assert_close(found.cpu(), expected)


def test_the_line_search_never_waits_for_the_device():
    with pretend_device() as counts:
        target, weights = randn(3, 1, 5).to(DEVICE), (1 + 9 * randn(3, 1, 5, seed=1).abs()).to(DEVICE)

        def objective(point):
            return (weights * (point - target) ** 2).sum(-1, keepdim=True), 2 * weights * (point - target)

        found = minimise(objective, torch.zeros_like(target), 30)
        assert counts["reads"] == 0
        assert_close(found.cpu(), target.cpu(), 1e-5)


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="these switches came with torch 2.9")
def test_convolutions_ask_for_ieee_precision_and_restore_the_setting(monkeypatch):
    switches = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    seen, original = set(), torch.conv1d
    monkeypatch.setattr(
        torch, "conv1d", lambda *given: (seen.update(each.fp32_precision for each in switches), original(*given))[1]
    )
    _, coarse = burgers_pair("conv1d")
    before = [each.fp32_precision for each in switches]
    mg.Neural(coarse, 1 / 16)(torch.ones(2, 41), {"amplitude": 0.1}, 0, 1 / 16)
    assert seen == {"ieee"} and [each.fp32_precision for each in switches] == before != ["ieee", "ieee"]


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
