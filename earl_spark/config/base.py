"""What the sections of the settings are built from."""

from __future__ import annotations

import os
from typing import Annotated

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints, WithJsonSchema


class Section(BaseModel):
    """A group of settings. It cannot be changed, and a key that it does not know is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @property
    def given(self) -> dict[str, object]:
        """The settings that were not left at their defaults."""
        return {name: value for name, value in self if name in self.model_fields_set}


def _as_list(value: object) -> object:
    """One value stands for a list of one, and an array or a pandas Index for the list of its values."""
    if isinstance(value, str | int | float):
        return [value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value


def _as_text(value: object) -> object:
    """A path is taken for its text, and so is a whole number, which can be the name of a column."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value


def _as_python(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _one_or_many(item: dict[str, object]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [{"type": "array", "items": item}, item]})


_TEXT_SCHEMA: dict[str, object] = {"type": ["string", "integer"]}

# With a Field here, pydantic 2.8 would pass one setting's default on to every other Text.
Text = Annotated[str, BeforeValidator(_as_text), StringConstraints(min_length=1), WithJsonSchema(_TEXT_SCHEMA)]
Names = Annotated[tuple[Text, ...], BeforeValidator(_as_list), Field(max_length=20_000), _one_or_many(_TEXT_SCHEMA)]
Label = Annotated[bool | int | float | str, BeforeValidator(_as_python)]
Labels = Annotated[
    tuple[Label, ...],
    BeforeValidator(_as_list),
    Field(max_length=1000),
    _one_or_many({"type": ["string", "number", "boolean"]}),
]
Amounts = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    BeforeValidator(_as_list),
    Field(min_length=1, max_length=100),
    _one_or_many({"type": "number", "minimum": 0}),
]
