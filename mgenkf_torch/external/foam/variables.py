"""What the physics asks of a case's fields, as far as their names and dimensions tell."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.external.foam.dictionary import FoamFile
from mgenkf_torch.external.foam.fields import read_values

_POSITIVE = ("k", "epsilon", "omega", "nuTilda")
_THERMODYNAMIC = ("T", "p", "rho")


def _is_share(file: FoamFile) -> bool:
    powers = (file.word("dimensions") or "").strip("[] ").split()
    return file.word("FoamFile", "class") == "volScalarField" and not any(power.strip("-0.") for power in powers)


def traits_of(written: Path, state: Collection[str], count: int, incompressible: bool) -> dict[str, Any]:
    """For each field of the `state`, the arguments of its `Variable`. `written` is a time of the solver's."""
    files = {path.name: FoamFile.read(path) for path in written.iterdir() if path.is_file() and path.name[-2:] != "_0"}
    shares = {name: read_values(file, count) for name, file in files.items() if _is_share(file)}
    phases = [name for name in shares if name.startswith("alpha.")]
    species = [name for name in shares if name not in phases and name[0].isupper()]
    traits: dict[str, dict[str, Any]] = {name: {} for name in state}
    for mixture, names in (("phases", phases), ("species", species)):
        whole = len(names) > 1 and np.allclose(sum(shares[name] for name in names), 1, atol=1e-4)
        for name in traits.keys() & (names if whole or names is phases else ()):
            traits[name] = {"lower": 0.0, "upper": 1.0, "conserved": names is phases, "delicate": True}
            traits[name] |= {"mixture": mixture} if whole and traits.keys() >= set(names) else {}
    traits |= {name: {"lower": 0.0} for name in traits.keys() & _POSITIVE}
    for name in traits.keys() & _THERMODYNAMIC if "p" in state and not incompressible else ():
        # Any mismatch between these starts a sound wave. Without a temperature it is a liquid, which bears tension.
        traits[name] = {"delicate": True} | ({"lower": 0.0} if "T" in state else {})
    return traits
