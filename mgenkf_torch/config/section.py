"""What every section of an experiment file is made of."""

import difflib
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, model_validator

from mgenkf_torch.config.yaml_text import unquoted

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Coefficient = float | str
Cells = Count | list[Count]
Axis = Literal["x", "y", "z"]
Position = float | list[float]
Span = Annotated[list[float], Field(min_length=2, max_length=2)]


def _kinds(annotation: Any) -> list[Any]:
    """The types at the leaves of an annotation. A mapping's keys do not count."""
    arguments = get_args(annotation)[get_origin(annotation) is dict :]
    return [kind for argument in arguments for kind in _kinds(argument)] or [annotation]


def _as_meant(value: Any, kinds: list[Any]) -> Any:
    """A quoted number where a number belongs, and a number where only a name does."""
    if isinstance(value, list):
        return [_as_meant(each, kinds) for each in value]
    if isinstance(value, dict) and not any(isinstance(kind, type) and issubclass(kind, BaseModel) for kind in kinds):
        return {key: _as_meant(each, kinds) for key, each in value.items()}
    if isinstance(value, str):
        # A key that takes both text and whole numbers names a column or a sensor.
        is_name = str in kinds and (int in kinds or float not in kinds)
        return unquoted(value) if not is_name and any(kind in kinds for kind in (int, float, bool)) else value
    return str(value) if type(value) is float and str in kinds and float not in kinds else value


class Section(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, given: Any) -> Any:
        """Refuses unknown keys, and mends the quotes of the values."""
        if not isinstance(given, dict):
            return given
        fields = cls.model_fields
        for key in given:
            if key not in fields and cls.model_config.get("extra") != "allow":
                close = difflib.get_close_matches(str(key), fields, 1)
                fix = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(fields)}"
                raise ValueError(f"unknown key '{key}'; {fix}")
        # The further keys of a built-in equation are numbers or parameters. The user's own gets them as written.
        further = [] if ":" in str(given.get("name")) else [float, str]
        return {
            key: _as_meant(value, _kinds(fields[key].annotation) if key in fields else further)
            for key, value in given.items()
        }
