"""What `mgenkf check` finds by its short runs."""

import json
import re
import sys

import numpy as np
import pytest
import torch

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.runs.trials import scales_of, try_restart

WAVE = {
    "equation": {"name": "advection-diffusion", "speed": "speed", "diffusivity": 0.01},
    "grid": {"domain": [0, 1], "coarse_cells": 16, "periodic": True},
    "parameters": {"speed": {"mean": 1, "std": 0.1}},
    "truth": {"speed": 1.1},
    "twin": {"interval": 0.1},
    "observations": {"std": 0.01},
    "end_time": 1,
    "filter": "enkf",
}
MOVING = {"initial": {"waves": [{"amplitude": 1, "wavelength": 1}]}}


@pytest.mark.parametrize(
    ("keys", "found"),
    [
        (MOVING, ""),
        ({"initial": {"std": 0.1}}, ""),
        ({}, "'speed' has no effect on the state up to t = 1;"),
        (MOVING | {"parameters": {"speed": {"mean": 1, "std": 0}}}, "there is nothing to estimate"),
    ],
)
def test_a_futile_experiment_is_pointed_out(tmp_path, capsys, keys, found):
    (path := tmp_path / "wave.yaml").write_text(json.dumps(WAVE | keys))
    assert main(["check", str(path)]) == 0
    warned = capsys.readouterr().err
    assert found in warned and bool(warned) == bool(found)


def program(folder, change):
    script = f"print(*(x + {change} for x in map(float, open('in').read().split())), file=open('out', 'w'))"
    command = [sys.executable, "-Sc", script, "{{duration}}"]
    return mg.Program(folder, command, mg.Mesh(np.arange(3.0)), input="in", output="out", retries=0)


def test_a_program_that_fails_only_after_a_restart_is_refused(tmp_path):
    with pytest.raises(mg.InputError, match=r"runs unbroken, but fails after a restart.*ZeroDivision"):
        try_restart(program(tmp_path, "1 / ({{start}} - 1)"), torch.ones(3), {}, 0, 1)


@pytest.mark.parametrize(
    ("change", "found"),
    [("{{duration}} ** 2", "one restart changes .* by 50% .* more than its state"), ("1e10 * x % 1", "a tiny update")],
)
def test_a_program_that_cannot_bear_a_restart_or_an_update_is_pointed_out(tmp_path, change, found):
    with pytest.warns(UserWarning) as caught:
        try_restart(program(tmp_path, change), torch.tensor([0.31, 0.42, 0.53]), {}, 0, 1)
    assert any(re.search(found, str(each.message)) for each in caught)


def test_a_program_that_crashes_is_named_with_its_log_and_without_its_stack(tmp_path):
    frames = [f"#{number}  Foam::solve() at ??:?" for number in range(7)] + ["[1] #12  ? in /usr/bin/solver"]
    script = f"print('Courant Number 93', *{frames}, sep='\\n'); raise SystemExit(1)"
    command = [sys.executable, "-Sc", script, "{{duration}}"]
    model = mg.Program(tmp_path, command, mg.Mesh(np.arange(3.0)), input="in", output="out", retries=0, name="coarse")
    with pytest.raises(mg.InputError, match=r"coarse fails before t = 2 .*says: Courant Number 93\); lower its time"):
        try_restart(model, torch.ones(3), {}, 0, 1)


def test_the_velocities_of_all_phases_share_one_scale():
    grid = mg.Mesh(np.arange(2.0), variables=["U.airy", "U.waterx", "T"])
    state = torch.tensor([[-3.0, 3, -1e-3, 1e-3, -1, 1]])
    assert scales_of(grid, state, state) == pytest.approx([3, 3, 1])
