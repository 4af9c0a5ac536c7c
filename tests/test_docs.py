"""The manual's examples run, and its references are complete."""

import re
import runpy
from pathlib import Path

import pytest
from helpers import ROOT
from pydantic import BaseModel

import mgenkf_torch as mg
from mgenkf_torch.config import physics_schema, schema

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(python|yaml)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(code)
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
    assert names["mg"] is mg


def test_the_references_name_every_key_and_public_name():
    sections = [
        each
        for each in (vars(schema) | vars(physics_schema)).values()
        if isinstance(each, type) and issubclass(each, BaseModel)
    ]
    keys = {key for section in sections for key in section.model_fields}
    for page, names in (("config.md", keys), ("api.md", mg.__all__)):
        quoted = re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / page).read_text())))
        assert set(names) - set(quoted) == set()


def test_the_api_reference_is_current():
    generated = runpy.run_path(ROOT / "docs" / "write_reference.py")["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text("utf-8") == generated, "run python docs/write_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
