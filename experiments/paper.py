"""Recomputes the paper's results figures, and a table of its claims against our values."""

import argparse
from pathlib import Path

import torch
from paper_claims import as_markdown, check_all
from paper_figures import draw_all
from paper_runs import Plan, compute


def reproduce(plan, out, reuse=False):
    """Writes the runs, the figures and `table.md` under `out`, and returns the claims."""
    runs = compute(plan, out, reuse)
    for name, figure in draw_all(runs).items():
        figure.savefig(out / f"{name}.png")
    claims = check_all(runs)
    (out / "table.md").write_text(as_markdown(claims), encoding="utf-8")
    return claims


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="earlier results there are replaced")
    parser.add_argument("--seed", type=int, default=Plan.seed)
    parser.add_argument("--reuse", action="store_true", help="read back the runs stored in --out; compute the missing")
    arguments = parser.parse_args()
    # These arrays are too small to gain from more threads.
    torch.set_num_threads(1)
    print("\n" + as_markdown(reproduce(Plan(seed=arguments.seed), arguments.out, arguments.reuse)))
    print(f"Figures and table.md: {arguments.out}")
