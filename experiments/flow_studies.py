"""The stored net in free runs, where a flow run's time goes, and the twins with parameters."""

from pathlib import Path

import numpy as np
import study
import torch
from kolmogorov import INTERVAL, model_on, preset

import mgenkf_torch as mg
from mgenkf_torch.bench.timing import fastest, timed

NET = Path(__file__).parents[1] / "models" / "kolmogorov-neural" / "correction.safetensors"
FINE_ENSEMBLE = {"filter": "fine-enkf", "inner.method": "none", "members": 32}


def _free_run(model, state, intervals):
    for _ in range(intervals):
        yield (state := model.advance(state, {}, 0, INTERVAL))


@torch.no_grad()
def stored_net(first_seed):
    """How long the vorticity, averaged to 64², keeps a correlation of 0.95 with the spectral truth."""
    torch.set_num_threads(1)
    spectral, coarse = model_on(256, spectral=True), model_on(64)
    net = mg.load_correction(NET, coarse)
    models = {f"plain {cells}²": model_on(cells) for cells in (64, 128, 256)}
    models |= {
        label: each.corrected(each.flat_weights().float()) for label, each in (("terms", net.base), ("net", net))
    }

    def vorticities(model, first):
        down = mg.Transfer(model.grid, coarse.grid).restrict
        states = _free_run(model, mg.Transfer(spectral.grid, model.grid).restrict(first), 35)
        return torch.stack([coarse.grid.vorticity(down(state)).flatten(1) for state in states])

    first = spectral.advance(
        torch.stack([preset(seed)[0].fine for seed in range(first_seed, first_seed + 8)]), {}, 0, 1
    )
    truth, starts = vorticities(spectral, first), {}
    for label, model in models.items():
        correlations = torch.cosine_similarity(vorticities(model, first), truth, -1).numpy()
        times = INTERVAL * np.arange(1, len(truth) + 1)
        lasts = [np.interp(-0.95, np.maximum.accumulate(-each), times) for each in correlations.T]
        starts[label] = mg.Transfer(spectral.grid, model.grid).restrict(first)
        print(f"{label}: mean {np.mean(lasts):.2f}, by seed {np.round(lasts, 2)}", flush=True)
    for members in (1, 8):
        runs = [
            lambda m=m, s=starts[label][:members]: timed(lambda: m.advance(s, {}, 0, 1)) for label, m in models.items()
        ]
        seconds = dict(zip(models, fastest(7, *runs), strict=True))
        print(
            f"time over plain 128², {members} at once:",
            {k: round(v / seconds["plain 128²"], 2) for k, v in seconds.items()},
        )
    sizes = torch.stack([state.square().mean(1).sqrt() for state in _free_run(models["net"], starts["net"], 1000)])
    print(f"the net's RMS velocity up to t = 200 stays between {sizes.min():.2f} and {sizes.max():.2f}")


def _shares(runs):
    parts = {part: sum(run["timing"][part] for run in runs) for part in runs[0]["timing"]}
    shares = ", ".join(
        f"{part} {parts[part] / parts['filter']:.0%}" for part in ("fine", "ensemble", "training", "other")
    )
    whole = parts["filter"] + parts["truth"]
    return f"{shares} of the filter's time; other is {parts['other'] / whole:.0%} of the whole run"


def time_shares(first_seed):
    """The preset on one thread; with the stored net; and with u and v read in each of the 64² coarse cells."""
    frame = {"twin.random": None, "outer.localisation": 0.3, "end_time": 6, "output.average_from": 3}
    stored = {"correction.file": NET, "inner.method": "none"}
    for label, overrides, count in (("100 places", {}, 5), ("stored net", stored, 5), ("4096 places", frame, 2)):
        runs = study.summaries("kolmogorov", overrides, range(first_seed, first_seed + count))
        errors = np.round([run["relative_rmse"]["fine"] for run in runs], 4)
        print(f"{label}: error {errors}; {_shares(runs)}", flush=True)


def twins(first_seed):
    """Five seeds of the MGEnKF and the coarse ensemble alone, and two of the fine ensemble."""
    alone = {"filter": "enkf", "inner.method": "none"}
    for name in ("cylinder-wake", "cavity"):
        for label, overrides, count in (("MGEnKF", {}, 5), ("coarse", alone, 5), ("fine ensemble", FINE_ENSEMBLE, 2)):
            runs = study.summaries(name, overrides, range(first_seed, first_seed + count))
            errors = np.round([run["rmse"].get("fine", run["rmse"]["coarse"]) for run in runs], 4)
            parameters = {key: study.relative_errors(runs, key).round(1).tolist() for key in runs[0]["parameters"]}
            seconds = np.mean([run["timing"]["filter"] for run in runs])
            print(f"{name}, {label}: RMS error {errors}, % off {parameters}, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    study.main(__doc__, [stored_net, time_shares, twins])
