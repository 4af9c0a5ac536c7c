import io
import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, burgers_pair

import mgenkf_torch as mg
from mgenkf_torch.report.console import print_table

SCRIPT = """
import mgenkf_torch as mg

brief = {"end_time": 0.5, "outer.start": 0}
flow = {"end_time": 0.4, "members": 4, "initial.develop.time": 0.2, "output.average_from": None, "inner.method": "none"}
flow["correction.file"] = "kolmogorov-neural"
print(*(mg.run(*each).summary["cycles"] for each in (("advection", brief), ("burgers", brief), ("kolmogorov", flow))))
found = mg.calibrate("burgers", brief | {"end_time": 6, "members": 10, "calibrate.iterations": 2})
print(found.summary["parameters"]["amplitude"]["members_std"] < 0.025)
coarse = mg.StencilModel(mg.burgers(0.005, left=mg.Fixed(1), right=mg.Outlet()), mg.Grid((0, 10), 80))
print(type(mg.load_correction("burgers-neural", coarse)).__name__, mg.__file__)
"""


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "demo", "build")
    shutil.copytree(ROOT, source, ignore=ignored)
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, source]
    subprocess.run(install, check=True, capture_output=True)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "mgenkf_torch"}
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, text=True).split()
    assert printed == ["8", "8", "2", "True", "Neural", str(site / "mgenkf_torch" / "__init__.py")]


def test_every_name_that_editors_see_can_be_imported():
    assert [getattr(mg, name).__name__ for name in mg.__all__] == mg.__all__ and "MGEnKF" in dir(mg)


def test_an_unknown_correction_is_refused_with_the_known_names():
    with pytest.raises(mg.InputError, match=r"burgers-net does not exist.*burgers-neural.*kolmogorov-neural"):
        mg.load_correction("burgers-net", burgers_pair()[1])


def test_tables_print_without_a_utf8_locale(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "ascii", write_through=True))
    print_table(["θ"], [["1 ± 2"]])
    assert rb"1 \xb1 2" in output.getvalue()
