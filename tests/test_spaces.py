"""State spaces, and what stands on them: transfer, noise, localisation and updates."""

import numpy as np
import pytest
import torch
from helpers import amplitude_prior, assert_close, burgers_pair, burgers_twin, randn, stepped

import mgenkf_torch as mg
from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.patches import Patches
from mgenkf_torch.analysis.taper import gaspari_cohn
from mgenkf_torch.analysis.update import solve
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.randomness import Stream

SIDES = {"left": mg.Inflow(), "right": mg.Outflow()}


def flow_pair(dimensions=2, **options):
    coarse = mg.StaggeredGrid([(0, 2), (0, 1), (0, 1)][:dimensions], (12, 8, 6)[:dimensions], **options)
    return coarse.with_cells([3 * cells for cells in coarse.cells]), coarse


def scattered_mesh(count, seed=0, variables=("a", "b")):
    return mg.Mesh(np.random.default_rng(seed).uniform(0, 1, (count, 2)), variables, domain=[(0, 1), (0, 1)])


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("sides", [{}, SIDES | {"bottom": mg.Wall(), "top": mg.SlipWall()}])
def test_flow_transfer_keeps_zero_divergence_and_each_faces_flux(dimensions, sides, either_path):
    fine, coarse = flow_pair(dimensions, boundaries=sides)
    transfer, many, few = (
        mg.Transfer(fine, coarse),
        fine.admissible(randn(fine.size)),
        coarse.admissible(randn(2, coarse.size)),
    )
    assert coarse.divergence(transfer.restrict(many)).abs().max() < 1e-12
    assert fine.divergence(transfer.prolong(few)).abs().max() < 1e-11
    assert_close(transfer.restrict(transfer.prolong(few)), few)
    face = fine.fields(many)["u"][(6, *[slice(3, 6)] * (dimensions - 1))]
    assert_close(coarse.fields(transfer.restrict(many))["u"][(2, *[1] * (dimensions - 1))], face.mean())


def test_flow_transfer_restores_a_smooth_field_and_respects_solids():
    fine, coarse = flow_pair()
    field = fine.state(lambda x, y: (torch.sin(2 * np.pi * y), torch.cos(np.pi * x)))
    transfer = mg.Transfer(fine, coarse)
    assert_close(transfer.prolong(transfer.restrict(field)), field, 4e-3)
    fine, coarse = flow_pair(boundaries=SIDES, obstacles=[mg.Circle((0.7, 0.5), 0.5)], loads=True)
    increment = mg.Transfer(fine, coarse).prolong(randn(coarse.size))
    assert fine.divergence(increment).abs().max() < 1e-10 and not increment[fine.faces.solid].any()


def test_the_projection_is_orthogonal(either_path):
    grid = flow_pair(boundaries=dict.fromkeys(SIDES, mg.Wall()), obstacles=[mg.Circle((0.7, 0.5), 0.5)])[1]
    matrix = grid.admissible(torch.eye(grid.size, dtype=torch.float64))
    assert_close(matrix, matrix.T)
    assert_close(matrix @ matrix, matrix)


def test_averaging_does_not_alias_as_injection_does():
    fine, coarse = (mg.Grid([(0, 1), (0, 1)], cells, periodic=[True, False]) for cells in (32, 8))
    x, y = torch.from_numpy(fine.points).T
    field, wanted = y + torch.cos(16 * np.pi * x), torch.from_numpy(coarse.points[:, 1])
    assert_close(mg.Transfer(fine, coarse, restriction="average").restrict(field), wanted)
    assert_close(mg.Transfer(fine, coarse).restrict(field), wanted + 1)


def test_a_mesh_samples_and_prolongs_planes_and_averages_by_volume():
    fine, coarse = scattered_mesh(400), scattered_mesh(30, seed=1)

    def plane(mesh):
        return torch.from_numpy(mesh.coordinates @ [2, -1] + mesh.entry_variables)

    assert_close(mg.Sensors([[0.2, 0.7]] * 2, variable=["a", "b"]).on(fine)(plane(fine)), np.array([-0.3, 0.7]), 1e-8)
    assert_close(mg.Transfer(fine, coarse).prolong(plane(coarse)), plane(fine), 1e-8)
    line = mg.Transfer(mg.Mesh([0, 1, 4, 5], volumes=[1, 3, 1, 1]), mg.Mesh([0.5, 4.5, 20]))
    assert line.restrict(torch.tensor([0.0, 4, 1, 2])).tolist() == [3, 1.5, 2]


def test_a_filter_on_meshes_finds_a_rate_within_its_variables_bounds(tmp_path):
    variables = [mg.Variable("heat", lower=0.0)]
    fine, coarse = (
        mg.TorchModel(lambda s, p, a, b: s * torch.exp(-p["rate"] * (b - a)), scattered_mesh(count, count, variables))
        for count in (300, 40)
    )
    first, places = (lambda x, y: x * y), np.random.default_rng(3).uniform(0.3, 0.9, (6, 2))
    twin = mg.Twin(fine, first, truth={"rate": 0.3}, sensors=places, interval=0.1, std=0.002, end_time=3)
    inflation = mg.Inflation(additive=1e-4, additive_length=0.2)
    options = {"localisation": mg.Localisation(0.5), "inflation": inflation, "members": 30, "bias": "recentre"}
    estimator = mg.MGEnKF(fine, coarse, first, parameters={"rate": mg.Parameter(0.5, 0.2)}, **options)
    result = mg.assimilate(estimator, twin, out=tmp_path)
    assert result.summary["parameters"]["rate"]["mean"] == pytest.approx(0.3, abs=0.01)
    assert estimator.fine.min() >= 0 and result.dataset.fine_state.dims == ("time", "cell_fine")


@pytest.mark.parametrize(
    "space", [mg.Grid([(0, 2), (0, 1)], (20, 10), periodic=[True, False]), scattered_mesh(150, 0, ["a"])]
)
def test_noise_has_its_variance_and_correlation(space):
    draws = FieldNoise(space, 0.2)(Stream(0, "test", torch.float64, torch.device("cpu")), 6000).numpy()
    apart = np.abs(space.coordinates[:, None] - space.coordinates)
    apart = np.where(space.periodic, np.minimum(apart, space.lengths - apart), apart)
    assert_close(np.cov(draws.T), np.exp(-np.square(apart).sum(-1) / (2 * 0.2**2)), 0.08)


def test_noise_on_a_flow_has_unit_size_once_divergence_free():
    grid = mg.StaggeredGrid([(0, 4), (0, 4)], 48)
    draws = FieldNoise(grid, 0.2)(Stream(0, "test", torch.float64, torch.device("cpu")), 100)
    assert float(grid.admissible(draws).std()) == pytest.approx(1, rel=0.03)


def departures(members, sensors):
    anomalies, errors = (
        each - each.mean(0) for each in (randn(members, sensors, seed=1), randn(members, sensors, seed=3))
    )
    return Departures(anomalies, randn(1, sensors, seed=2), errors)


@pytest.mark.parametrize("analysis", [mg.Stochastic(), mg.DEnKF(), mg.ETKF()])
def test_patches_blend_the_analyses_at_their_corners(analysis):
    grid = flow_pair(boundaries=SIDES)[1]
    positions = np.random.default_rng(0).uniform(0, 1, (9, 2)) * grid.lengths
    ensemble, extra, given = randn(6, grid.size), randn(1, 9, seed=4), departures(6, 9)
    analysed = torch.cat(Patches(grid, positions, 0.5).solve(analysis, given, extra)(ensemble))
    expected = torch.zeros_like(analysed)

    def apart(points, corner):
        offsets = np.abs(points - corner)
        return np.c_[offsets[:, 0], np.minimum(offsets[:, 1], 1 - offsets[:, 1])] / 0.5

    for corner in 0.5 * np.array(list(np.ndindex(5, 2))):
        root = torch.from_numpy(gaspari_cohn(np.linalg.norm(apart(positions, corner), axis=1))).sqrt()
        local = Departures(given.anomalies * root, given.innovation * root, given.perturbations * root)
        share = torch.from_numpy((1 - apart(grid.coordinates, corner)).clip(0).prod(1))
        expected += share * torch.cat(analysis.update(ensemble, local, extra * root))
    assert_close(analysed, expected, 1e-6)


def test_one_update_serves_states_parameters_and_past_states():
    given, parts = departures(8, 5), [randn(8, count, seed=count) for count in (20, 2, 21)]
    update = solve(mg.ETKF(), given, randn(1, 5))
    together = update(torch.cat(parts, 1))
    for which in (0, 1):
        assert_close(torch.cat([update(part)[which] for part in parts], 1), together[which])


@pytest.mark.parametrize("part", ["subtract", "widen", "discount", "fade", "recentre"])
def test_each_part_of_the_model_error_has_its_switch(part):
    fine, coarse = burgers_pair(length=2)

    def last(**parts):
        options = {"parameters": amplitude_prior(), "members": 12, "model_error": mg.ModelError(**parts)}
        estimator = mg.MGEnKF(fine, coarse, 1.0, bias="subtract", **options)
        return stepped(estimator, burgers_twin(fine, end_time=2))[-1], estimator

    (usual, _), (switched, estimator) = last(), last(**{part: part == "recentre"})
    assert not torch.equal(usual.parameters, switched.parameters)
    if part == "recentre":
        assert_close(estimator.ensemble.mean(0), estimator.fine[::8])


def test_a_subclass_may_still_call_its_closing_iterations_close():
    class Halving(mg.TorchModel):
        def close(self, state, parameters, updated):
            return super().close(state / 2, parameters, updated)

    fine, coarse = (Halving(lambda s, p, a, b: s, mg.Grid((0, 1), cells)) for cells in (8, 4))
    estimator = mg.MGEnKF(fine, coarse, 1.0, members=2)
    stepped(estimator, mg.Observations([1, 2], [np.nan, np.nan], [0.5], std=1))
    assert estimator.fine.tolist() == [0.25] * 9
