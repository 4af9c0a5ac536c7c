"""Any program's member: a copy of a template folder, with the state and the parameters filled in."""

import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.external.commands import ProgramError, Runner

PLACEHOLDER = re.compile(r"\{\{ *([^{}\s]+) *\}\}")
TIMES = ("start", "stop", "duration")

Writer = Callable[[Path, np.ndarray, dict[str, Any], float, float], None]
Reader = Callable[[Path], Any]


def text_of(path: Path) -> str:
    """Written back, it gives the same bytes in any encoding that extends ASCII."""
    return path.read_bytes().decode(errors="surrogateescape")


def write_array(path: Path, values: np.ndarray) -> None:
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".bin":
        values.tofile(path)
    else:
        np.savetxt(path, values.ravel(), "%.17g")


def read_array(path: Path) -> np.ndarray:
    if not path.is_file():
        raise ProgramError(f"it wrote no {path.name}")
    if path.suffix == ".npy":
        return np.load(path, allow_pickle=False)
    if path.suffix == ".bin":
        return np.fromfile(path)
    # Fortran may write its exponents with a D.
    return np.array(re.sub("#.*", "", text_of(path)).replace(",", " ").lower().replace("d", "e").split(), float)


@dataclass(frozen=True)
class Recipe:
    command: list[str]
    fill: list[str]
    input: str | Writer | None
    output: str | Reader

    def run(
        self,
        template: Path,
        state: np.ndarray,
        parameters: dict[str, Any],
        times: tuple[float, float],
        member: int,
        runner: Runner,
        kept: Path,
    ) -> np.ndarray:
        folder, (start, stop) = runner.folder, times
        shutil.copytree(template, folder)
        values = {"start": start, "stop": stop, "duration": stop - start, "member": member, **parameters}
        for name, value in parameters.items():
            if np.ndim(value) and not callable(self.input):
                values[name] = name + Path(self.input or "state.txt").suffix
                write_array(folder / values[name], value)

        def filled(text: str) -> str:
            return PLACEHOLDER.sub(lambda found: str(values[found[1]]), text)

        for name in self.fill:
            (folder / name).write_bytes(filled(text_of(folder / name)).encode(errors="surrogateescape"))
        if isinstance(self.output, str):
            # One left in the template would pass for the result.
            (folder / self.output).unlink(missing_ok=True)
        if callable(self.input):
            self.input(folder, state.copy(), dict(parameters), start, stop)
        elif self.input is not None:
            write_array(folder / self.input, state)
        runner(list(map(filled, self.command)))
        result = np.array(self.output(folder) if callable(self.output) else read_array(folder / self.output), float)
        if result.size != state.size or (result.ndim > 1 and result.squeeze().shape != state.squeeze().shape):
            raise ProgramError(f"its result has shape {result.shape}, and the grid {state.shape}")
        return result
