import os
import shutil
import subprocess
import sys

from helpers import ROOT


def test_the_wheel_runs_the_presets_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "demo", "build"))
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", tmp_path / "site", source]
    subprocess.run(install, check=True, capture_output=True)
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"bin", "mgenkf_torch"}
    script = (
        "import mgenkf_torch as mg\n"
        "for preset in ('advection', 'burgers'):\n"
        "    print(mg.run(preset, {'end_time': 0.5, 'outer.start': 0}).summary['cycles'])\n"
        "print(mg.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True).split()
    assert printed == ["8", "8", str(tmp_path / "site" / "mgenkf_torch" / "__init__.py")]
