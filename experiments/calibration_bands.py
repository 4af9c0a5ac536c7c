"""How often a calibration's 90% bands hold the truth, over twins whose truths are drawn from the priors."""

import functools
import warnings

import calibration_cases as cases
import numpy as np
import torch
from study import main

import mgenkf_torch as mg

NINETY = 1.645


def drawn(priors, seeds):
    """A field is drawn by the twin."""
    scores = torch.tensor(np.array([np.random.default_rng(seed).normal(size=len(priors)) for seed in seeds]))
    return {
        name: prior if isinstance(prior, mg.RandomField) else prior.value(column).numpy()
        for (name, prior), column in zip(priors.items(), scores.T, strict=True)
    }


def twins(model, cells, seeds, priors, twin, initial=0.0, **options):
    """`cells` are those of the truth, the fine grid and the coarse one."""
    truth, fine, coarse = map(functools.cache(model), cells)
    noise = {key: value for key, value in options.items() if key.startswith("initial_")}
    readings = mg.Twin(truth, initial, truth=drawn(priors, seeds), seed=seeds, **twin, **noise)
    return mg.calibrate(fine, readings, coarse=coarse, parameters=priors, initial=initial, seed=seeds, **options)


def _rod(cells):
    scheme = mg.diffusion("diffusivity", decay=4.0, left=mg.Fixed(1), right=mg.Fixed(0))
    return mg.StencilModel(scheme, mg.Grid((0, 1), cells))


def rod(cells, seeds):
    """Steady diffusion with one unknown number."""
    twin = {"sensors": [0.25, 0.5, 0.75], "interval": 1, "end_time": 1, "std": 0.001}
    return twins(_rod, cells, seeds, {"diffusivity": mg.LogUniform(0.05, 0.5)}, twin, steady=True)


def rod_field(cells, seeds):
    """Diffusion with an unknown field of diffusivity."""
    twin = {"sensors": np.linspace(0.07, 0.8, 6), "interval": 0.1, "end_time": 0.3, "std": 0.003}
    priors = {"diffusivity": mg.RandomField(mg.LogNormal(0.15, 0.05), 0.25)}
    return twins(_rod, cells, seeds, priors, twin)


def wave(cells, seeds):
    """Burgers with three unknown numbers."""
    twin = {"sensors": cases.SENSORS, "interval": 0.25, "end_time": 4, "std": cases.NOISE}
    return twins(cases.burgers, cells, seeds, cases.PRIORS, twin, 1.0)


def first_state(cells, seeds):
    """Advection from an unknown first state."""

    def model(count):
        return mg.StencilModel(mg.advection(1.0), mg.Grid((0, 1), count, periodic=True), 0.5 / count)

    twin = {"sensors": [0.2, 0.7], "interval": 0.05, "end_time": 0.6, "std": 0.05}
    return twins(model, cells, seeds, {}, twin, initial_std=1.0, initial_length=0.1)


def cavity(cells, seeds):
    """A driven cavity with an unknown viscosity and speed of the lid."""

    def model(count):
        sides = dict.fromkeys(("left", "right", "bottom"), mg.Wall()) | {"top": mg.Wall(("lid", 0))}
        return mg.NavierStokes(mg.StaggeredGrid([(0, 1), (0, 1)], count, boundaries=sides), viscosity="viscosity")

    probes = mg.Sensors([[0.3, 0.7], [0.7, 0.7], [0.5, 0.4]] * 2, variable=["u"] * 3 + ["v"] * 3)
    priors = {"viscosity": mg.LogUniform(0.004, 0.02), "lid": mg.Uniform(0.6, 1.4)}
    return twins(model, cells, seeds, priors, {"sensors": probes, "interval": 0.5, "end_time": 2, "std": 0.005})


def viscosity_field(cells, seeds):
    """The preset `viscosity-field`."""
    keys = dict(zip(("twin.cells", "grid.fine_cells", "grid.coarse_cells"), cells, strict=True))
    return [mg.calibrate("viscosity-field", keys | {"seed": seed}) for seed in seeds]


def shares(result):
    """Of the fine nodes within the last state's band, and of the sites within each unknown field's."""
    data = result.dataset
    misses, spread = abs(data["fine_state"] - data["true_state"]).values, data["fine_spread"].values
    # A prescribed boundary value has no band.
    state = np.mean((misses <= NINETY * spread)[spread > 1e-12])
    return [state, *(field["coverage"] for field in result.summary.get("fields", {}).values())]


def _table(case, grids, seeds):
    print(case.__doc__)
    for cells in grids:
        covered = np.array([shares(result) for result in case(cells, list(seeds))])
        errors = covered.std(0, ddof=1) / len(covered) ** 0.5
        parts = zip(("state", "field"), covered.mean(0), errors, strict=False)
        print(f"  {cells}: " + ", ".join(f"{name} {mean:.0%} ± {error:.0%}" for name, mean, error in parts), flush=True)


def lines(first):
    """Models in one dimension, 100 twins each. The cells are those of the truth, the fine grid and the coarse one."""
    seeds = range(first, first + 100)
    _table(rod, [(32, 32, 16), (32, 32, 8), (32, 32, 4), (64, 32, 8)], seeds)
    _table(rod_field, [(32, 32, 16), (32, 32, 8), (64, 32, 8)], seeds)
    _table(wave, [(80, 80, 40), (80, 80, 20), (160, 80, 20)], seeds)
    _table(first_state, [(96, 96, 48), (96, 96, 24), (192, 96, 24)], seeds)


def flows(first):
    """A cavity, 40 twins, and the preset `viscosity-field`, five."""
    _table(cavity, [(32, 32, 16), (32, 32, 8), (64, 32, 16)], range(first, first + 40))
    _table(viscosity_field, [(96, 96, 24), (160, 96, 24)], range(first, first + 5))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main(__doc__, [lines, flows])
