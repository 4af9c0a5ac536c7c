import math

import numpy as np
import pytest
from paper import reproduce
from paper_claims import check_all, improvements, settling_time, wave_ratio
from paper_runs import WITH, Plan, compute
from PIL import Image

import mgenkf_torch as mg

SHORT = Plan(
    cases=((0.125, 0.5), (0.125, 0.75)),
    advection_outer_start=5,
    advection_shown_time=10,
    advection_end_time=10,
    burgers_free_time=10,
    burgers_outer_start=5,
    burgers_end_time=10,
    overrides={"members": 20},
)


def test_a_short_reproduction_draws_every_figure_and_judges_from_the_runs(tmp_path, monkeypatch):
    claims = reproduce(SHORT, tmp_path)
    pictures = list(tmp_path.glob("*.png"))
    assert len(pictures) == 13
    for path in pictures:
        with Image.open(path) as picture:
            # Axes and text are grey, so colour means that data was drawn.
            assert (np.ptp(np.asarray(picture.convert("RGB")), axis=-1) > 50).sum() > 500, path.name
    verdicts = {claim.text: claim.agrees for claim in claims}
    assert verdicts["Lax-Wendroff waves lag"]
    assert verdicts["Advection: coarse waves lose amplitude"]
    assert verdicts["Advection, no inner loop: θ is too high"]
    assert verdicts["Burgers: the coarse wave is about π out of phase at the sensors"]
    # Five periods of readings cannot bring θ down from its prior.
    assert not verdicts["Advection, inner loop: θ ends within 5%"]
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert table.count("| yes |") == sum(verdicts.values())
    assert table.count("| **no** |") == len(claims) - sum(verdicts.values())

    monkeypatch.setattr(mg, "run", lambda *arguments, **options: pytest.fail("a stored run was repeated"))
    stored = compute(SHORT, tmp_path, reuse=True)
    assert check_all(stored) == claims
    for result in stored.advection[WITH].values():
        result.summary["parameters"]["amplitude"]["mean"] = 0.0152
    assert {claim.text: claim.agrees for claim in check_all(stored)}["Advection, inner loop: θ ends within 5%"]


def test_settling_counts_from_the_last_excursion():
    times = np.arange(4.0)
    assert settling_time(times, np.array([0.5, 0.01, -0.06, 0.04])) == 3
    assert settling_time(times, np.zeros(4)) == 0
    assert settling_time(times, np.array([0, 0, 0, np.nan])) == math.inf


def test_a_wave_further_downstream_has_a_phase_lead():
    x = np.linspace(0, 10, 81)
    ratio = wave_ratio(x, 1 + 0.5 * np.sin(2 * np.pi * (x - 0.1)), 1 + np.sin(2 * np.pi * x), 3, 4)
    assert ratio == pytest.approx(0.5 * np.exp(0.2j * np.pi))


def test_only_cases_that_differ_in_one_setting_are_compared():
    assert improvements({(0.2, 0.5): 2, (0.1, 0.5): 1, (0.2, 0.75): 3}) == [True, False]
