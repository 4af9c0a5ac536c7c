"""What the figures share."""

from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

GREEK = {"alpha": "α", "gamma": "γ", "beta": "β", "kappa": "κ"}


def literal(name: Any) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def dated(dataset: xr.Dataset) -> xr.Dataset:
    """With date-times on its time axes, in the origin's own zone, if the readings had them."""
    if "time_origin" not in dataset.attrs:
        return dataset
    origin = np.datetime64(datetime.fromisoformat(dataset.attrs["time_origin"]).replace(tzinfo=None), "us")
    axes = [name for name in dataset.dims if str(name).endswith("time")]
    return dataset.assign_coords(
        {name: origin + (1e6 * dataset[name].values).astype("timedelta64[us]") for name in axes}
    )


def when(time: Any) -> str:
    value = np.asarray(time)
    return str(value.astype("datetime64[s]")).replace("T", " ") if value.dtype.kind == "M" else f"t = {value:.10g}"


def panels(rows: int, columns: int = 1, width: float = 8, height: float = 2.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height * rows + 0.3), layout="constrained", dpi=110)
    return figure, figure.subplots(rows, columns, squeeze=False)
