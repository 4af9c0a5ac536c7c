"""What restarts and tiny updates do to OpenFOAM's tutorials, beside what halving the time step does.

Each figure is the RMS difference in the worst variable, over that variable's spread in space or its change.
"""

import argparse
from pathlib import Path

import torch

import mgenkf_torch as mg
from mgenkf_torch.external.foam.case import CONTROLS, Case
from mgenkf_torch.runs.trials import scales_of, sizes_of

PIECES = 4
# With the factor of coarsening, and the time to run.
CASES = {
    "multiphase/interFoam/laminar/damBreak/damBreak": (2, 0.2),
    "compressible/rhoCentralFoam/shockTube": (1, 0.0014),
    "heatTransfer/buoyantPimpleFoam/hotRoom": (2, 400),
    "combustion/reactingFoam/laminar/counterFlowFlame2D": (4, 0.1),
    "incompressible/pimpleFoam/RAS/TJunction": (2, 0.3),
    "heatTransfer/buoyantBoussinesqPimpleFoam/hotRoom": (2, 400),
    "compressible/rhoPimpleFoam/RAS/TJunction": (2, 0.04),
    "compressible/sonicFoam/laminar/shockTube": (2, 0.0016),
    "multiphase/compressibleInterFoam/laminar/depthCharge2D": (4, 0.04),
}


def last_state(model, end, pieces=1, update=0.0):
    state = torch.from_numpy(model.initial).reshape(1, -1)
    for piece in range(pieces):
        state = state * (1 - update * bool(piece) * torch.linspace(0, 1, state.numel(), dtype=state.dtype))
        state = model.advance_flat(state, {}, end * piece / pieces, end * (piece + 1) / pieces)
    return state


def study(folder, coarsen, end):
    case = Case(folder)
    options = {"prepare": ["blockMesh", *case.further_tools], "coarsen": coarsen, "workers": 1}
    halved = {
        f"{CONTROLS}/{key}": case.number(key) / 2
        for key in ("deltaT", "maxCo", "maxAlphaCo")
        if case.value(CONTROLS, key)
    }
    model, finer = mg.OpenFOAM(folder, **options), mg.OpenFOAM(folder, set=halved, **options)
    whole, pieces = last_state(model, end), last_state(model, end, PIECES)
    scales = scales_of(model.grid, torch.from_numpy(model.initial).reshape(1, -1), whole)
    evolved = [not each.derived for each in model.grid.layout]
    gaps = (pieces - whole, last_state(finer, end) - whole, last_state(model, end, PIECES, 1e-12) - pieces)
    return [(sizes_of(model.grid, gap) / scales)[evolved].max() for gap in gaps]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tutorials", type=Path, default=Path("/usr/share/doc/openfoam-examples/examples"))
    tutorials = parser.parse_args().tutorials
    print(f"case: {PIECES} pieces, half the step, updates of 1e-12")
    for name, settings in CASES.items():
        print(f"{name}: " + ", ".join(f"{each:.1e}" for each in study(tutorials / name, *settings)), flush=True)
