"""The package's structure, read from its source."""

import ast
import graphlib
import importlib
import re

import ablation
import numpy as np
import pytest
from helpers import ROOT

import mgenkf_torch as mg
from mgenkf_torch.aliases import MOVED

PACKAGE = ROOT / "mgenkf_torch"
SOURCES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
ESTIMATORS = ("analysis", "calibration", "filters", "inner", "planning", "stages", "survival")


def imports_of(name):
    """Also those within functions."""
    found = set()
    for node in ast.walk(ast.parse(SOURCES[name].read_text())):
        if isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
        elif isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
    return {each.removeprefix("mgenkf_torch.") for each in found if str(each).startswith("mgenkf_torch.")} & set(
        SOURCES
    )


def folder_of(name):
    return name.partition(".")[0]


@pytest.mark.parametrize("unit", [str, folder_of], ids=["modules", "folders"])
def test_imports_point_one_way(unit):
    needs = {unit(name): set() for name in SOURCES}
    for name in SOURCES:
        needs[unit(name)] |= set(map(unit, imports_of(name))) - {unit(name)}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(needs)


def test_the_estimators_know_no_kind_of_model():
    models = {name for name in mg.__all__ if isinstance(kind := getattr(mg, name), type) and issubclass(kind, mg.Model)}
    named = re.compile(rf"\b({'|'.join(models - {'Model'})}|StaggeredGrid|FlowTerms|is_flow|[Ff]lows?)\b")
    assert len(models) > 5
    for name in (each for each in SOURCES if folder_of(each) in ESTIMATORS):
        # That module also runs a calibration's functions through an executor.
        folders = {folder_of(each) for each in imports_of(name) - {"models.members"}}
        assert not folders & {"flows", "models", "external", "config"}, name
        assert not named.findall(SOURCES[name].read_text()), name


def test_the_tuning_constants_are_few_and_each_has_its_row():
    constants, page = ablation.tuning_constants(), (ROOT / "docs" / "constants.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+\.\w+)` \| ([^|]+) \|", page, re.MULTILINE))
    assert set(rows) == set(constants) and len(rows) <= 49
    for name, kind in constants.items():
        stated = [float(each) for each in rows[name].split(",")]
        assert stated == pytest.approx(np.ravel(getattr(kind, name.partition(".")[2])).tolist(), rel=0.02), name


def test_an_ablation_leaves_out_one_stage_and_scales_one_constant():
    usual, left_out, doubled = (
        ablation.varied_score("pulse", 0, *change) for change in (("", 1), ("GridError", 0), ("Richardson.safety", 2))
    )
    assert {"GridError", "Richardson.safety"} <= set(usual["used"])
    assert usual["errors"] == left_out["errors"] == doubled["errors"]
    assert left_out["stds"]["speed"] < usual["stds"]["speed"] < doubled["stds"]["speed"]


@pytest.mark.parametrize("old", MOVED)
def test_a_released_import_path_leads_to_its_module(old):
    assert importlib.import_module(f"mgenkf_torch.{old}") is importlib.import_module(f"mgenkf_torch.{MOVED[old]}")
