"""What every section of an experiment file is made of."""

import difflib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Coefficient = float | str
Cells = Count | list[Count]
Axis = Literal["x", "y", "z"]
Position = float | list[float]
Span = Annotated[list[float], Field(min_length=2, max_length=2)]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = list(cls.model_fields)
        for key in given if isinstance(given, dict) and cls.model_config.get("extra") != "allow" else ():
            if key not in known:
                close = difflib.get_close_matches(str(key), known, 1)
                fix = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"
                raise ValueError(f"unknown key '{key}'; {fix}")
        return given
