"""The keys that name a model of the user's own, in place of an equation."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from mgenkf_torch.config.section import Count, Positive, Section

EXTERNAL = "external"
"""The equation's name where there is none."""

RUNNING_KEYS = ("workers", "slurm", "executor", "retries", "timeout")
_KEYS_OF_KIND = {
    "function": (),
    "program": ("command", "input", "output", "fill", *RUNNING_KEYS),
    "openfoam": ("fields", "solver", "set", "coarsen", "prepare", "processes", "launcher", *RUNNING_KEYS),
}
Command = str | list[str | int | float]


class OwnModelConfig(Section):
    function: str | None = None
    program: str | None = None
    openfoam: str | None = None
    command: Command | None = None
    input: str | None = None
    output: str | None = None
    fill: list[str] = []
    fields: list[str] | None = None
    solver: str | None = None
    set: dict[str, Any] = {}
    coarsen: Annotated[float, Field(ge=1)] = 1.0
    prepare: list[Command] | None = None
    processes: Count = 1
    launcher: Command = "mpirun"
    workers: Count | None = None
    slurm: dict[str, Any] | None = None
    executor: str | None = None
    retries: Annotated[int, Field(ge=0)] = 2
    timeout: Positive | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> "OwnModelConfig":
        given = self.model_dump(exclude_defaults=True)
        kinds = [kind for kind in _KEYS_OF_KIND if kind in given]
        if len(kinds) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KEYS_OF_KIND)}")
        for key in sorted(given.keys() - {kinds[0], *_KEYS_OF_KIND[kinds[0]]}):
            raise ValueError(f"{key} does not go with {kinds[0]}; drop it")
        for key in ("command", "output") if self.program else ():
            if key not in given:
                raise ValueError(f"{key} is missing; add it")
        if len(given.keys() & {"workers", "slurm", "executor"}) > 1:
            raise ValueError("workers, slurm and executor each say where the members run; keep one")
        return self
