"""How often a calibration's 90% bands hold the truth, over twins whose truths are drawn from the priors."""

import functools
import warnings

import calibration_cases as cases
import numpy as np
import torch
from study import main

import mgenkf_torch as mg
from mgenkf_torch.report.fields import field_names

NINETY, WITH_GRID_ERROR = 1.645, "with the grid's error"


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
    results = mg.calibrate(fine, readings, coarse=coarse, parameters=priors, initial=initial, seed=seeds, **options)
    if noise:
        firsts = readings.beginning(torch.zeros(0).double())[2][:, 0, :: cells[0] // cells[1]]
        for result, first in zip(results, firsts, strict=True):
            result.dataset["initial_true_state"] = "x_fine", first.numpy()
    return results


def rod_model(cells):
    scheme = mg.diffusion("diffusivity", decay=4.0, left=mg.Fixed(1), right=mg.Fixed(0))
    return mg.StencilModel(scheme, mg.Grid((0, 1), cells))


def rod(cells, seeds):
    """Steady diffusion with one unknown number."""
    twin = {"sensors": [0.25, 0.5, 0.75], "interval": 1, "end_time": 1, "std": 0.001}
    return twins(rod_model, cells, seeds, {"diffusivity": mg.LogUniform(0.05, 0.5)}, twin, steady=True)


def rod_field(cells, seeds):
    """Diffusion with an unknown field of diffusivity."""
    twin = {"sensors": np.linspace(0.07, 0.8, 6), "interval": 0.1, "end_time": 0.3, "std": 0.003}
    priors = {"diffusivity": mg.RandomField(mg.LogNormal(0.15, 0.05), 0.25)}
    return twins(rod_model, cells, seeds, priors, twin)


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


def covered(data):
    """For each band, whether it holds the truth at each place. A prescribed boundary value has no band."""
    found = {}
    for name, prefix in (("last state", ""), ("first state", "initial_")):
        if f"{prefix}fine_state" in data:
            mean, spread, truth = (data[prefix + key].values for key in ("fine_state", "fine_spread", "true_state"))
            found[name] = np.where(spread > 1e-12, abs(mean - truth) <= NINETY * spread, np.nan).ravel()
    if "fine_grid_error" in data:
        wider = np.hypot(data["fine_spread"], data["fine_grid_error"])
        inside = abs(data["fine_state"] - data["true_state"]) <= NINETY * wider
        found[WITH_GRID_ERROR] = found["last state"] * 0 + inside.values.ravel()
    for name in field_names(data):
        lower, truth, upper = (data[f"field_{part}_{name}"].values for part in ("lower", "truth", "upper"))
        found[name] = ((lower <= truth) & (truth <= upper)).ravel()
    return found


def figures(results):
    """Each band's share with its standard error, and with many twins that of the worst place."""
    bands, parts = [covered(each.dataset) for each in results], []
    for name in bands[0]:
        inside = np.array([each[name] for each in bands], float)
        shares = np.nanmean(inside, 1)
        worst = f" (worst place {np.nanmin(np.nanmean(inside, 0)):.0%})" * (len(results) >= 100)
        parts.append(f"{name} {shares.mean():.0%} ± {shares.std(ddof=1) / len(shares) ** 0.5:.0%}{worst}")
    return f"{', '.join(parts)}; {sum('warning' in each.summary for each in results)} warned"


def _table(case, grids, seeds):
    print(case.__doc__)
    for cells in grids:
        print(f"  {cells}: {figures(case(cells, list(seeds)))}", flush=True)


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
    _table(viscosity_field, [(96, 96, 24), (160, 96, 24), (64, 64, 16), (48, 48, 12)], range(first, first + 5))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main(__doc__, [lines, flows])
