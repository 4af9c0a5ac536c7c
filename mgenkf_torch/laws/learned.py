"""The estimate of a law, with its doubt."""

import copy
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from mgenkf_torch.arrays import as_tensor
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tensor_file import load_state, save_state
from mgenkf_torch.io.versions import check_version
from mgenkf_torch.priors.laws import Law, law_of

STORED_AXES = {"weights": ["weight"], "centre": ["score"], "root": ["direction", "score"]}
"""Of a law's arrays in `results.nc`."""
_KIND = "law"


class LearnedLaw(nn.Module):
    """`law(*inputs)` is the estimate, for tensors or numbers that broadcast. It belongs to no grid.

    In a run's `parameters` it is a known law. Its `weights` are frozen until `requires_grad_()`.
    """

    def __init__(self, state: Mapping[str, Any]) -> None:
        super().__init__()
        self._state, self._prior = dict(state), law_of(state["settings"])
        self._prior.learned = torch.as_tensor(state["centre"]), torch.as_tensor(state["root"])
        # The sizes are stored, so that the function stays the same should their default change.
        self.form = dataclasses.replace(self._prior.form, sizes=tuple(state["sizes"]))
        self.weights = nn.Parameter(torch.as_tensor(state["weights"]).clone(), requires_grad=False)

    def extra_repr(self) -> str:
        return repr(self._prior)

    def _tensors(self, inputs: tuple[Any, ...]) -> list[Tensor]:
        wanted = len(self.form.ranges)
        require(len(inputs) == wanted, f"the law is called with {len(inputs)} inputs and has {wanted}; match them")
        return [each if isinstance(each, Tensor) else as_tensor(each, self.weights) for each in inputs]

    def forward(self, *inputs: Any) -> Tensor:
        return self.form(self._tensors(inputs), self.weights.unbind())

    @torch.no_grad()
    def band(self, *inputs: Any, share: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and the upper end of the interval that holds this `share` of the posterior at each point."""
        require(0 < share < 1, f"a band's share is {share}; give one between 0 and 1")
        given = torch.broadcast_tensors(*self._tensors(inputs))
        points = torch.stack([each.flatten().cpu().double() for each in given])
        lower, upper = self._prior.quantiles(points, [(1 - share) / 2, (1 + share) / 2])
        return as_tensor(lower, self.weights).view_as(given[0]), as_tensor(upper, self.weights).view_as(given[0])

    def as_prior(self) -> Law:
        """For another run, which then adds its readings to those that this law has seen."""
        return copy.copy(self._prior)

    def save(self, path: str | Path) -> None:
        """As a safetensors file, for `load_law`."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        save_state(Path(path), _KIND, self._state | {"weights": self.weights.detach().cpu().double()})


def law_names(dataset: xr.Dataset) -> list[str]:
    return [str(name).removeprefix("law_weights_") for name, each in dataset.items() if "law" in each.attrs]


def stored_law(dataset: xr.Dataset, name: str | None) -> LearnedLaw:
    names = law_names(dataset)
    require(
        name in names or (name is None and len(names) == 1),
        f"these results hold the laws {', '.join(names)}; name one" if names else "these results hold no law",
    )
    stored = {part: dataset[f"law_{part}_{name or names[0]}"] for part in STORED_AXES}
    arrays = {part: torch.tensor(each.values) for part, each in stored.items()}
    return LearnedLaw(json.loads(stored["weights"].attrs["law"]) | arrays)


def load_law(path: str | Path, name: str | None = None) -> LearnedLaw:
    """From a file that `save` wrote, or from a run's directory or `results.nc`. Of several laws there, `name` one."""
    path = Path(path, "results.nc") if Path(path).is_dir() else Path(path)
    if path.suffix.lower() != ".nc":
        return LearnedLaw(load_state(path, _KIND))
    try:
        with xr.open_dataset(path, engine="netcdf4") as dataset:
            check_version(dataset.attrs.get("format_version"), path)
            return stored_law(dataset, name)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read a law from {path} ({error}); give the results of a finished run") from None


def posterior_state(law: Law, scores: Tensor) -> dict[str, Any]:
    """What a `LearnedLaw` is built from, for the members' `scores`. Directions that they do not span keep the prior."""
    scores = scores.detach().cpu().double()
    centre, spanned = scores.mean(0), min(len(scores) - 1, law.width)
    _, sizes, directions = np.linalg.svd(np.nan_to_num((scores - centre).numpy()), full_matrices=False)
    shrinkage = sizes[:spanned] / (len(scores) - 1) ** 0.5 - 1
    root = torch.tensor(np.eye(law.width) + directions[:spanned].T * shrinkage @ directions[:spanned])
    state = {"settings": law.settings, "sizes": list(law.form.sizes), "weights": law.weights(centre)}
    if law.learned is not None:
        centre, root = law.learned[0] + centre @ law.learned[1], root @ law.learned[1]
    return state | {"centre": centre, "root": root}
