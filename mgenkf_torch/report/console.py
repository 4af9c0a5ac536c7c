"""What the terminal shows: a progress bar, and a table at the end."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from mgenkf_torch.report.skill import skill_table

_LABELS = {
    "spread": "spread",
    "added_spread": "  of which added for the models' errors",
    "chi_square": "chi-square per sensor",
    "noise_level": "model noise, in sensor stds",
    "std_factor": "sensors' std over the stated one",
}


def printable(text: str) -> str:
    """Control characters, and those that the output's encoding lacks, are escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


@contextlib.contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the fraction done. A log file gets a line per quarter."""
    console = Console(stderr=True)
    if shown and console.is_terminal:
        with Progress(console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task(label, total=1.0)
            yield lambda done: bar.update(task, completed=done)
        return
    quarters = 0

    def report(done: float) -> None:
        nonlocal quarters
        if shown and int(4 * done + 1e-9) > quarters:
            quarters = int(4 * done + 1e-9)
            console.print(f"{label}: {done:.0%}", highlight=False)

    yield report


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for title in header:
        table.add_column(Text(printable(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{cell:.5g}" if isinstance(cell, float) else printable(str(cell))) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


def print_iteration(number: int, names: Sequence[str], row: Mapping[str, Any]) -> None:
    shown = zip(names[:4], row["parameter_mean"], row["parameter_std"], strict=False)
    parts = [f"chi-square {row['chi_square']:.4g}", *(f"{name} {mean:.5g} ± {std:.2g}" for name, mean, std in shown)]
    text = f"iteration {number}: {', '.join(parts)}" + " (taken back)" * (not row["accepted"])
    print(printable(text), file=sys.stderr, flush=True)


def print_summary(summary: Mapping[str, Any]) -> None:
    rows: list[list[Any]] = []
    for name, entry in summary["parameters"].items():
        truth = entry.get("truth")
        error = f"{entry['mean'] / truth - 1:+.2%}" if truth else entry.get("error", "")
        rows.append([name, entry["mean"], entry["std"], entry.get("truth", ""), error])
        if entry.get("added_std"):
            rows.append(["  the members' own", "", entry["members_std"]])
            rows.append(["  added for the models' errors", "", entry["added_std"]])
        rows += [["  the fine grid's own error, about", "", entry[key]] for key in ("grid_error",) if key in entry]
    for name, entry in summary.get("fields", {}).items():
        rows.append([f"{name}, over the domain", entry["mean"], entry["std"], "", entry.get("rmse", "")])
        rows += [["  truth within the 90% band", f"{entry[key]:.0%}"] for key in ("coverage",) if key in entry]
    for name, entry in summary.get("laws", {}).items():
        rows.append([f"{name}, where visited", entry["mean"], "", "", entry.get("rmse", "")])
        rows.append(["  half of the 90% band", entry["half_band"]])
        rows += [["  truth within the 90% band", f"{entry[key]:.0%}"] for key in ("coverage",) if key in entry]
    rows += [[f"smoothed {name.replace('_', ', ')}", value] for name, value in summary.get("smoothed", {}).items()]
    # One figure for variables of different units would mean nothing.
    pooled = "relative_rmse" in summary or len(summary.get("spread_by_variable", ())) < 2
    rows += [[f"RMS error, {level}", value] for level, value in summary.get("rmse", {}).items() if pooled]
    rows += [[f"relative error, {level}", f"{value:.2%}"] for level, value in summary.get("relative_rmse", {}).items()]
    rows += [[f"mean {name}", entry["mean"]] for name, entry in summary.get("correction", {}).items()]
    rows += [[f"spread of {name}", each] for name, each in summary.get("spread_by_variable", {}).items() if not pooled]
    labels = {key: label for key, label in _LABELS.items() if pooled or not key.endswith("spread")}
    rows += [[label, summary[key]] for key, label in labels.items() if summary.get(key, 0) not in (0, 1)]
    rows += [[f"chi-square in {name}", each["chi_square"]] for name, each in summary.get("experiments", {}).items()]
    for name, scores in summary.get("held_out", {}).items():
        count = f"{scores['readings']} reading" + "s" * (scores["readings"] != 1)
        for level in ("coarse", "fine"):
            if level in scores:
                rows.append([f"RMS error at {name}, {level} ({count})", scores[level]])
        rows += [[f"chi-square at {name} ({count})", scores[key]] for key in ("chi_square",) if key in scores]
    rows += [["lasting misfit, in sensor stds", size] for size in [summary.get("misfit", {}).get("lasting")] if size]
    mishaps = ("replaced_members", "rejected_readings", "ensemble_restarts")
    counted = ("method", "members", "localisation", "iterations", "ensemble_runs", "fine_runs", "reruns_kept")
    rows += [[key.replace("_", " "), summary[key]] for key in (*mishaps, *counted) if summary.get(key)]
    rows.append(["seconds", f"{summary['seconds']:.2f}"])
    if "truth" in summary.get("timing", {}) and summary["timing"]["truth"] > 0.1 * summary["seconds"]:
        rows.append(["seconds without making the readings", f"{summary['timing']['filter']:.2f}"])
    print_table(["", "value", "std", "truth", "error"], rows)
    for name, entry in summary.get("laws", {}).items():
        if "formula" in entry:
            print(printable(f"Within its band, {name}({', '.join(entry['inputs'])}) = {entry['formula']}"))
    if "method" not in summary and (count := summary.get("averaged_cycles")):
        window = f"from t = {summary['averaged_from']:.10g} to {summary['end_time']:.10g}"
        print(f"Means over {count} cycle{'s' * (count > 1)}, {window}; output.average_from sets the start.")
    if "update" in summary:
        print(printable(f"The filter updated {summary['update']}."))
    if "skill" in summary:
        print_table(*skill_table(summary["skill"]))
        print(printable(summary["skill"]["text"]))
