"""The page that is handed to a colleague."""

import base64
import io
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from browser import browser
from helpers import ROOT
from PIL import Image

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.report.settings import without_folders

FIXTURES = ROOT / "tests/fixtures/version-1"
SENSORS, UNKNOWN = ["a<b>", r"$\x$", '"&amp;', "<script>"], "<i>$k^$"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    @property
    def images(self):
        sources = [own["src"].removeprefix("data:image/png;base64,") for tag, own in self.tags if tag == "img"]
        return [Image.open(io.BytesIO(base64.b64decode(each, validate=True))) for each in sources]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A sine that decays with a diffusivity of 0.1."""
    folder = tmp_path_factory.mktemp("project")
    times, places = 0.05 * np.arange(1, 13), np.array([0.7, 0.2, 0.5, 0.35])
    values = np.exp(-0.1 * np.pi**2 * times)[:, None] * np.sin(np.pi * places)
    header = ",".join(["time", *('"' + name.replace('"', '""') + '"' for name in SENSORS)])
    np.savetxt(folder / "rod.csv", np.c_[times, values], delimiter=",", header=header, comments="")
    experiment = {
        "equation": {"name": "diffusion", "diffusivity": UNKNOWN},
        "grid": {"domain": [0, 1], "coarse_cells": 16},
        "boundaries": {side: {"type": "fixed", "value": 0} for side in ("left", "right")},
        "initial": {"function": f"{folder}/first.py:sine"},
        "parameters": {UNKNOWN: {"mean": 0.2, "std": 0.06, "lower": 0.02, "upper": 0.4}},
        "data": str(folder / "rod.csv"),
        "observations": {"std": 0.005, "columns": dict(zip(SENSORS, places, strict=True)), "held_out": SENSORS[3:]},
        "filter": "enkf",
        "members": 8,
        "output": {"tensorboard": False},
    }
    (folder / "first.py").write_text("import torch\n\ndef sine(x):\n    return torch.sin(torch.pi * x)\n")
    mg.run(experiment, out=folder / "run")
    return folder / "run"


def test_a_run_leaves_a_page_with_the_verdict_first(run):
    page, summary = Page(run / "report.html"), mg.Result.load(run).summary
    parts = ["Better than doing nothing.", summary["skill"]["text"], "Estimates", "Warnings", "What was run", "Figures"]
    places = [page.texts.index(each) for each in parts]
    assert places == sorted(places)
    entry = summary["parameters"][UNKNOWN]
    mean, std = map(float, page.texts[page.texts.index(UNKNOWN) + 1].split(" ± "))
    assert abs(mean - entry["mean"]) < 0.06 * std and std == pytest.approx(entry["std"], rel=0.05)
    assert "8 members cannot give error bars" in page.text and "rod.csv" in page.text
    assert sorted(each.size for each in page.images) == sorted(Image.open(each).size for each in run.glob("figures/*"))
    assert ("meta", {"name": "format_version", "content": "1"}) in page.tags
    assert (run / "figures/skill.png").exists() and (run / "report.html").stat().st_size < 500_000


def test_names_stay_text_and_no_folder_is_named(run):
    page = Page(run / "report.html")
    assert all(name in page.text for name in [*SENSORS, UNKNOWN])
    assert not {"script", "b", "i", "link", "a"} & {tag for tag, _ in page.tags}
    for name in ("report.html", "results.nc", "config.yaml"):
        assert str(run.parent).encode() not in (run / name).read_bytes()


def test_readings_keep_their_sensors_names_though_the_filter_sorts_them(run):
    dataset = mg.Result.load(run).dataset
    assert dict(zip(dataset.shown_name.values, dataset.shown_sensor.values, strict=True)) == {
        "a<b>": "at 0.7",
        r"$\x$": "at 0.2",
        '"&amp;': "at 0.5",
    }
    assert dataset.held_position.item() == 0.35


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Debian's chromium")
def test_a_browser_shows_it_on_a_phone_and_requests_nothing(run, tmp_path):
    path = run / "report.html"
    with browser(tmp_path) as tab:
        tab.open(path, width=360)
        text, width = tab.value("document.body.innerText"), tab.value("document.documentElement.scrollWidth")
        widths = tab.value("[...document.images].map(each => each.naturalWidth)")
        requested = {each["request"]["url"] for each in tab.told("Network.requestWillBeSent")}
        assert not tab.told("Log.entryAdded")
    assert {each for each in requested if not each.startswith("data:image/png")} == {path.as_uri()}
    assert all(name in text for name in SENSORS) and width <= 360
    assert widths == [each.width for each in Page(path).images]


def test_a_forecast_has_a_page_without_a_verdict(run, tmp_path):
    ahead = mg.forecast(run, 0.7, out=tmp_path)
    page = Page(tmp_path / "report.html")
    assert "Forecast: run" in page.texts and "No verdict." in page.texts and "rod.csv" in page.text and page.images
    assert sorted(ahead.dataset.sensor_name.values) == sorted(SENSORS[:3])


def test_results_saved_without_figures_keep_no_older_page(run, tmp_path):
    shutil.copy(run / "report.html", tmp_path)
    mg.Result.load(run).save(tmp_path, figures=False)
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(("name", "kind"), [("run", "Run"), ("calibration/ies-finished", "Calibration")])
def test_the_command_makes_the_page_of_an_earlier_release(name, kind, tmp_path, capsys):
    out = tmp_path / "page.html"
    assert main(["report", str(FIXTURES / name), "--out", str(out)]) == 0
    page = Page(out)
    assert f"{kind}: {name.rpartition('/')[2]}" in page.texts and "No verdict." in page.texts and len(page.images) > 3
    assert set(mg.Result.load(FIXTURES / name).summary["parameters"]) <= set(page.texts)
    assert main(["report", str(FIXTURES / name), "--out", str(out)]) == 2 and "--overwrite" in capsys.readouterr().err


def test_a_failed_run_has_a_page_that_says_why(tmp_path):
    summary = {"format_version": 1, "failure": "a<b> failed; see /home/me/my runs/members/3/log.txt"}
    mg.Result(summary, xr.Dataset(attrs={"format_version": 1})).save(tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    assert re.search(r"stopped early.\s+a<b> failed; see …/log.txt", Page(tmp_path / "report.html").text)
    with pytest.raises(mg.InputError, match=r"\*\.html"):
        mg.Result.load(tmp_path).report(tmp_path / "results.nc")


@pytest.mark.parametrize("text", ["3 m/s and/or 1 / 2 / 3", "constant/transportProperties/nu", "t = 1/2"])
def test_only_absolute_paths_lose_their_folders(text):
    assert without_folders(f"{text} in '/a/b/c.csv' or C:\\a\\d.csv") == f"{text} in '…/c.csv' or …/d.csv"
