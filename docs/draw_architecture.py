"""Draws images/architecture.png."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

PLAN, LEVEL, UPDATE, STAGE = "#e8e0f3", "#d9e9f7", "#fde5c8", "#dcf0d9"
STEPS = [
    ("Forecast", "each level runs and\nmakes its readings", LEVEL),
    ("before_analysis", "weigh the readings:\nInnovations, Widening,\nScreening", STAGE),
    ("Analysis", "one gain updates θ,\nthe members and\nthe single runs", UPDATE),
    ("Inner loop", "fits the correction\nto the fine run", UPDATE),
    ("after_analysis", "restore the spread:\ninflation, ModelNoise,\nConstraints, Recentring", STAGE),
    ("after_cycle", "Anchor, Fading,\nGridError, Drift,\nSmoother, Rotation", STAGE),
]
LEVELS = [
    ("Ensemble", "coarse and corrected"),
    ("Fine run", "with the mean θ"),
    ("Coarser run", "shows the grid's error"),
]

figure = Figure(figsize=(12, 5.2))
axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 12), ylim=(0, 5.2))
axes.axis("off")


def box(x, y, title, text, colour, height=0.75):
    axes.add_patch(FancyBboxPatch((x - 0.8, y - height / 2), 1.6, height, "round,pad=0.04", fc=colour, ec="0.4"))
    axes.text(x, y + height / 2 - 0.2, title, ha="center", va="center", weight="bold", size=11)
    axes.text(x, y - 0.16, text, ha="center", va="center", size=9)


def arrow(*points):
    axes.plot(*zip(*points[:-1], strict=True), color="0.3", lw=1)
    axes.annotate("", points[-1], points[-2], arrowprops={"arrowstyle": "-|>", "color": "0.3", "shrinkA": 0})


box(3, 4.65, "Python", "arguments", "white")
box(9, 4.65, "Experiment file", "keys", "white")
box(6, 4.65, "Plan", "settings and stages", PLAN)
arrow((3.85, 4.65), (5.15, 4.65))
arrow((8.15, 4.65), (6.85, 4.65))
arrow((6, 4.23), (6, 3.85))
axes.add_patch(FancyBboxPatch((0.12, 1.55), 11.76, 2.25, "round,pad=0.04", fc="none", ec="0.6", ls="--"))
axes.text(0.25, 3.55, "One cycle for each reading", style="italic", size=11)
for column, step in enumerate(STEPS):
    box(x := 1.1 + 1.96 * column, 2.7, *step, height=1.15)
    if column:
        arrow((x - 1.12, 2.7), (x - 0.82, 2.7))
arrow((10.6, 2.08), (10.6, 1.8), (1.4, 1.8), (1.4, 2.1))
for column, level in enumerate(LEVELS):
    box(1.1 + 1.96 * column, 0.55, *level, LEVEL)
    arrow((1.1 + 1.96 * column, 0.97), (1.1 + 1.96 * column, 1.25), (0.8, 1.25), (0.8, 2.1))
box(10.9, 0.55, "Cycle", "to history and files", "white")
arrow((11.2, 2.08), (11.2, 0.95))
figure.savefig(Path(__file__).parent / "images" / "architecture.png", dpi=110)
