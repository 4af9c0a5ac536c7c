"""One self-contained page about a result: the verdict, estimates, warnings, settings and figures."""

import base64
import html
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import xarray as xr
from PIL import Image

from mgenkf_torch import __version__
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.report.captions import caption, in_order
from mgenkf_torch.report.prediction_figures import CAPTIONS
from mgenkf_torch.report.prediction_result import score_tables, verdict
from mgenkf_torch.report.settings import kind_of, settings_in_short, without_folders
from mgenkf_torch.report.skill import skill_table

Summary = Mapping[str, Any]

_HEAD = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="format_version" content="{FORMAT_VERSION}">"""
_STYLE = """<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: auto; padding: 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; break-after: avoid }
h1, p, li, .settings td, .settings th { overflow-wrap: anywhere }
.verdict { border-left: .4rem solid #777; background: #f3f3f3; padding: .7rem 1rem; font-size: 1.1rem }
.better { border-color: #1a7f37; background: #eaf7ee } .worse { border-color: #c62828; background: #fdecec }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #ddd }
td { white-space: nowrap } .settings td { white-space: normal }
thead th { vertical-align: bottom } tbody th { font-weight: 600 } .settings th { width: 35% }
.note, footer { color: #555; font-size: .875rem } footer { margin-top: 2rem }
figcaption { margin-top: .3rem }
figure { margin: 1rem 0 2rem } figure, tr { break-inside: avoid } img { display: block; max-width: 100%; height: auto }
@media (max-width: 36rem) { table { font-size: .8rem } th, td { padding-right: .5rem } }
@media print { body { font-size: 10pt; padding: 0 } img { max-height: 22cm; object-fit: contain }
  .table { overflow: visible } }
</style>"""
_VERDICTS = {
    "better": "Better than doing nothing.",
    "no different": "No different from doing nothing.",
    "worse": "Worse than doing nothing.",
}
_TERMS = (
    "Errors are root mean squares, in each variable's own units. The model left alone gets no readings. "
    "Persistence assumes that nothing changes."
)
_SCORES = (
    "The CRPS is a mean error that also counts a band that is too wide or too narrow. The prior is the same model "
    "before any reading. Persistence assumes that nothing changes."
)
_MISHAPS = {
    "replaced_members": "Members that failed and were replaced",
    "rejected_readings": "Readings rejected as gross errors",
    "ensemble_restarts": "Restarts of the ensemble",
}


def _tag(name: str, content: Any, attributes: str = "") -> str:
    """All text reaches the page through here."""
    text = f"{content:.3g}" if isinstance(content, float) else str(content)
    return f"<{f'{name} {attributes}'.strip()}>{html.escape(text)}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]], style: str = "") -> str:
    """A column that no row fills is left out."""
    rows = list(rows)
    filled = [column for column in range(1, len(rows[0])) if any(row[column] != "" for row in rows)]
    head = "".join(_tag("th", header[column]) for column in (0, *filled) if header)
    body = "\n".join(
        f"<tr>{_tag('th', row[0])}{''.join(_tag('td', row[each]) for each in filled)}</tr>" for row in rows
    )
    head = f"<thead><tr>{head}</tr></thead>" * bool(header)
    return f'<div class="{f"table {style}".strip()}"><table>{head}<tbody>\n{body}\n</tbody></table></div>'


def _sentence(text: str) -> str:
    """A warning may begin with a name, whose case must stay."""
    text = without_folders(text).rstrip(".")
    return f"{text[0].upper()}{text[1:]}." if text.startswith(("the ", "a ", "no ")) else f"{text}."


def _box(headline: str, text: str, style: str = "") -> str:
    return f'<p class="verdict {style}">{_tag("strong", headline)} {_tag("span", text)}</p>'


def _prediction(summary: Summary) -> Iterator[str]:
    yield _box(*verdict(summary["scores"]))
    yield from (_table(*each) for each in score_tables(summary))
    notes = [_SCORES] * bool(summary["scores"]) + ["The bands leave out the model's own error."]
    yield _tag("p", " ".join(notes), 'class="note"')


def _verdict(summary: Summary, kind: str) -> Iterator[str]:
    if "failure" in summary:
        yield _box("It stopped early.", _sentence(summary["failure"]), "worse")
    skill = summary.get("skill")
    if kind == "forecast":
        yield _box("No verdict.", "A forecast has no readings to be judged on. Its run's page says how well that did.")
    elif skill:
        style = skill["verdict"] if skill["verdict"] in ("better", "worse") else ""
        yield _box(_VERDICTS.get(skill["verdict"], "No verdict."), skill["text"], style)
        if skill["rows"]:
            yield _table(*skill_table(skill))
            yield _tag("p", _TERMS, 'class="note"')
    elif "failure" not in summary:
        yield _box("No verdict.", "These results hold no comparison with doing nothing. Repeat the run to get one.")


def _to_its_error(value: float, std: float) -> str:
    """With the digits that go with two of the std."""
    if not (std > 0 and value):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip(".")


def _law_row(name: str, entry: Summary) -> list[Any]:
    seen = ", ".join(f"{each} from {low:.3g} to {high:.3g}" for each, (low, high) in entry.get("visited", {}).items())
    covered = f"{entry['coverage']:.0%}" if "coverage" in entry else ""
    return [name, seen, f"± {entry['half_band']:.2g}", entry.get("rmse", ""), covered, entry.get("formula", "")]


def _estimates(summary: Summary, kind: str) -> Iterator[str]:
    rows = []
    for name, entry in summary.get("parameters", {}).items():
        mean, std, truth = entry["mean"], entry["std"], entry.get("truth")
        off = "" if truth is None or not std else f"{(mean - truth) / std:+.1f} std"
        known = "" if truth is None else f"{truth:.6g}"
        rows.append([name, f"{_to_its_error(mean, std)} ± {std:.2g}", known, off, entry.get("grid_error", "")])
    if rows:
        yield _table(["Unknown", "estimate ± std", "truth", "off by", "the grid's own error"], rows)
    fields = [
        [
            name,
            entry["mean"],
            entry["std"],
            entry.get("rmse", ""),
            f"{entry['coverage']:.0%}" if "coverage" in entry else "",
        ]
        for name, entry in summary.get("fields", {}).items()
    ]
    if kind == "forecast":
        spreads = summary.get("spread_by_variable") or {"the state": summary["spread"]}
        yield _table(["At the end", "typical std"], list(spreads.items()))
    if fields:
        yield _table(["Unknown field", "mean", "typical std", "RMS error", "truth in the 90% band"], fields)
    if laws := [_law_row(name, entry) for name, entry in summary.get("laws", {}).items()]:
        yield _table(
            ["Unknown law", "visited", "90% band", "RMS error", "truth in the band", "a formula in the band"], laws
        )
    notes = ["The truth should lie within two standard deviations (std) nineteen times in twenty."]
    if not (rows or fields or laws):
        notes = ["No parameter was estimated." + " The figures show the state." * ("spread" in summary)]
    elif rows and kind == "run" and "averaged_from" in summary:
        notes.append(f"These are means from t = {summary['averaged_from']:.10g} to {summary['end_time']:.10g}.")
    notes += [
        f"Only the product of {name} with other unknowns matters, so its mean is held at its prior's."
        for name, entry in summary.get("laws", {}).items()
        if entry.get("level_held")
    ]
    if "update" in summary:
        notes.append(f"The filter updated {summary['update']}.")
    if kind == "forecast":
        notes.append("A forecast's spread leaves out the model's own error.")
    elif "chi_square" in summary:
        notes.append(f"The misfit to the readings, χ², is {summary['chi_square']:.3g}, where 1 is right.")
    yield _tag("p", " ".join(notes), 'class="note"')


def _warnings(summary: Summary) -> str:
    found = [_sentence(each) for each in summary.get("warning", "").split("; and ") if each]
    found += [f"{label}: {summary[key]:,}." for key, label in _MISHAPS.items() if summary.get(key)]
    return f"<ul>{''.join(_tag('li', each) for each in found)}</ul>" if found else _tag("p", "None.")


def _figure(png: bytes, text: str) -> str:
    """With a palette, an image takes a third of the space."""
    with Image.open(io.BytesIO(png)) as image:
        reduced = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        # The background's colour is a mean that takes in the palest greys, and would show in print.
        palette, background = reduced.getpalette() or [], 3 * reduced.tobytes()[0]
        reduced.putpalette([*palette[:background], 255, 255, 255, *palette[background + 3 :]])
        reduced.save(small := io.BytesIO(), "png")
        size = f'width="{image.width}" height="{image.height}"'
    source = f"data:image/png;base64,{base64.b64encode(small.getvalue()).decode()}"
    return f'<figure><img alt="{html.escape(text)}" {size} src="{source}">{_tag("figcaption", text)}</figure>'


def page(summary: Summary, dataset: xr.Dataset, images: Mapping[str, bytes], keys: Mapping[str, Any], name: str) -> str:
    """`images` are PNG files by the figures' names, `keys` those of the experiment if any, and `name` its title."""
    kind = kind_of(summary, dataset)
    title = f"{kind.capitalize()}: {name}".removesuffix(": ")
    parts = [_HEAD, _tag("title", title), _STYLE, "</head>\n<body>", _tag("h1", title)]
    if kind == "prediction":
        parts += _prediction(summary)
        captions = {each: CAPTIONS[each.partition("_")[0]] for each in images}
    else:
        parts += [*_verdict(summary, kind), _tag("h2", "Estimates"), *_estimates(summary, kind)]
        captions = {each: caption(each, dataset) for each in images}
    parts += [_tag("h2", "Warnings"), _warnings(summary)]
    if settings := settings_in_short(summary, dataset, keys):
        parts += [_tag("h2", "What was run"), _table((), settings, "settings")]
    parts += [_tag("h2", "Figures")] * bool(images)
    parts += [_figure(images[each], captions[each]) for each in in_order(list(images))]
    footer = _tag("footer", f"Written by mgenkf-torch {__version__}. Format version {FORMAT_VERSION}.")
    return "\n".join([*parts, footer, "</body>\n</html>\n"])
