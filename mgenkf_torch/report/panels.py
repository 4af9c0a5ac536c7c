"""What the figures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

GREEK = {"alpha": "α", "gamma": "γ", "beta": "β", "kappa": "κ"}


def literal(name: Any) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def panels(rows: int, columns: int = 1, width: float = 8, height: float = 2.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height * rows + 0.3), layout="constrained", dpi=110)
    return figure, figure.subplots(rows, columns, squeeze=False)
