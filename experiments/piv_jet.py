"""Predicts the skipped frames of a measured jet from every fourth frame and the window's edge.

The data is time-resolved PIV of a jet that hits a wall, from tutorial `Ex_4_TR_PIV_Jet` of
github.com/mendezVKI/MODULO (MIT), as an .npz file with `x_mm`, `y_mm`, `dt`, `mean`, `a` and `modes`: a frame is
`mean + a[frame] @ modes`, in m/s. The settings were chosen on frames 0 to 120.

    python experiments/piv_jet.py jet.npz
"""

import argparse
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

import mgenkf_torch as mg

EVERY, SETTLING_FRAMES = 4, 20
FINE_CELLS, COARSE_CELLS = (112, 60), (56, 30)
MEMBERS, STEP, VISCOSITY = 32, 2e-5, 3e-4
STD, NOISE, NOISE_LENGTH, HALF_WIDTH = 0.15, 0.5, 1.5e-3, 1.2e-3
SHARE_OF_FLUCTUATION = 0.85


class Jet:
    """Frames are `(time, component, x, y)`."""

    def __init__(self, path, first, count):
        data = np.load(path)
        self.axes, self.times = (data["x_mm"] / 1000, data["y_mm"] / 1000), np.arange(count) * data["dt"]
        self.frames = data["mean"] + np.tensordot(data["a"][first : first + count].astype(float), data["modes"], 1)
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, 2)
        self.sensors = mg.Sensors(np.r_[points, points], variable=np.repeat([0, 1], len(points)))
        self.inside = np.zeros(self.frames.shape[1:], bool)
        self.inside[:, 1:-1, 1:-1] = True
        self.kept = np.arange(count) % EVERY == 0

    def observations(self, known):
        values = np.where(known, self.frames, np.nan).reshape(len(self.times), -1)
        return mg.Observations(self.times, values, self.sensors, std=STD)

    def errors(self, predicted):
        """RMS per component inside the edge: 1, 2 and 3 frames after a kept one, and over all skipped frames."""
        squares = ((predicted - self.frames)[SETTLING_FRAMES:, self.inside] ** 2).mean(1)
        by_lead = [squares[lead::EVERY].mean() for lead in range(1, EVERY)]
        return np.sqrt([*by_lead, np.mean(by_lead)])


class Window:
    """The planar model of the window. Of the skipped frames it knows only the `edge`."""

    def __init__(self, axes, edge):
        measured = mg.MeasuredEdge(edge)
        # The vectors in the row at the wall point out of it, which no flow does.
        sides = {"left": measured, "right": measured, "bottom": measured, "top": mg.SlipWall()}
        self.axes, self.grid = axes, mg.StaggeredGrid([axis[[0, -1]] for axis in axes], FINE_CELLS, boundaries=sides)
        self.fine = mg.NavierStokes(self.grid, STEP, viscosity=VISCOSITY)
        self._read = edge.sensors.on(self.grid)

    def state(self, frame, moment):
        centres = np.stack(np.meshgrid(*self.grid.centres, indexing="ij"), -1)
        velocity = np.stack([RegularGridInterpolator(self.axes, part)(centres) for part in frame])
        return self.fine.prepared(self.grid.state(velocity).float(), {}, moment)

    def frames(self, states):
        return self._read(torch.stack(states)).double().numpy().reshape(len(states), 2, *map(len, self.axes))

    def before_and_after(self, times, states):
        """The forecast for each time, and the state once any frame at that time is taken in."""
        forecasts = [self.fine.advance(state, {}, *span) for state, span in zip(states, pairwise(times), strict=False)]
        return self.frames(states[:1] + forecasts), self.frames(states)

    def filtered(self, first_frame, readings, seed):
        estimator = mg.MGEnKF(
            self.fine,
            mg.NavierStokes(self.grid.with_cells(COARSE_CELLS), 2 * STEP, viscosity=VISCOSITY),
            self.state(first_frame, 0.0),
            members=MEMBERS,
            initial_std=NOISE,
            initial_length=NOISE_LENGTH,
            analysis=mg.DEnKF(),
            localisation=mg.Localisation(HALF_WIDTH),
            inflation=mg.Inflation(additive=NOISE, additive_length=NOISE_LENGTH),
            seed=seed,
        )
        return self.before_and_after(readings.times, [estimator.fine for _ in estimator.assimilating(readings)])

    def restarted(self, kept, times):
        states = []
        for number, moment in enumerate(times):
            if number % EVERY:
                states.append(self.fine.advance(states[-1], {}, times[number - 1], moment))
            else:
                states.append(self.state(kept[number // EVERY], moment))
        return self.before_and_after(times, states)


def with_interpolated_misfit(kept, before, after):
    """Adds what the model lacks of the kept frames on either side, such as the flow through the plane."""
    previous, lead = np.divmod(np.arange(len(after)), EVERY)
    following, share = np.minimum(previous + 1, len(kept) - 1), lead.reshape(-1, 1, 1, 1) / EVERY
    return after + (1 - share) * (kept - after[::EVERY])[previous] + share * (kept - before[::EVERY])[following]


@torch.no_grad()
def predictions(jet, seed):
    times, kept = jet.times, jet.frames[::EVERY]
    linear, cubic = (make_interp_spline(times[::EVERY], kept, order)(times) for order in (1, 3))
    window = Window(jet.axes, jet.observations(~jet.inside))
    potential = window.frames([window.state(0 * kept[0], moment) for moment in times])
    # A time without readings is forecast and not analysed.
    before, after = window.filtered(kept[0], jet.observations(jet.kept.reshape(-1, 1, 1, 1)), seed)
    return {
        "mean of the kept frames": kept.mean(0) + 0 * linear,
        "cubic interpolation": cubic,
        "linear interpolation": linear,
        "linear, drawn towards the mean": kept.mean(0) + SHARE_OF_FLUCTUATION * (linear - kept.mean(0)),
        "edge's potential flow plus misfit": with_interpolated_misfit(kept, potential, potential),
        "MGEnKF": after,
        "MGEnKF plus misfit": with_interpolated_misfit(kept, before, after),
        "restarts from each frame plus misfit": with_interpolated_misfit(kept, *window.restarted(kept, times)),
        # No prediction: it shows how near to a frame any state of this model can come.
        "the skipped frame itself, made planar": window.frames(list(map(window.state, jet.frames, times))),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="jet.npz")
    parser.add_argument(
        "--first", type=int, nargs="+", default=[500, 1000, 1500], help="the first frame of each stretch"
    )
    parser.add_argument("--cycles", type=int, default=100, help="assimilated frames in a stretch, after its first")
    arguments = parser.parse_args()
    for first in arguments.first:
        jet, started = Jet(arguments.data, first, EVERY * arguments.cycles + 1), time.process_time()
        found = predictions(jet, seed=first)
        print(
            f"\nFrom frame {first}, {time.process_time() - started:.0f} s. RMS error in m/s at leads 1, 2, 3 and all:"
        )
        for name, predicted in found.items():
            print(f"{name:38}", *(f"{error:.3f}" for error in jet.errors(predicted)), flush=True)
