"""Turns pydantic's findings into problems that name the setting and the remedy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from earl_spark.errors import InputError, Problem, listing, suggest

SectionT = TypeVar("SectionT", bound=BaseModel)


def validated(schema: type[SectionT], values: Mapping[str, object]) -> SectionT:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problems = [_explain(schema, finding) for finding in error.errors()]
    # Raised out here so that pydantic's error, which quotes the values, is not attached.
    raise InputError.of(list(dict.fromkeys(problems)))


def inner_section(annotation: object) -> type[BaseModel] | None:
    """The section that a setting of this type holds, if it holds one or a list of them."""
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(inner_section, get_args(annotation))), None)


def _explain(schema: type[BaseModel], finding: ErrorDetails) -> Problem:
    path, siblings = _locate(schema, finding["loc"])
    name = ".".join(path)
    if finding["type"] == "extra_forbidden":
        hint = suggest(path[-1], siblings) or f" The settings here are {listing(siblings, 40)}."
        return Problem("unknown_setting", None, f"There is no setting {name!r}.{hint}")
    # A setting left empty in YAML is None.
    is_left_empty = finding["input"] is None and len(path) == 1 and schema.model_fields[name].is_required()
    if finding["type"] == "missing" or is_left_empty:
        hint = ": 'higher' if a larger outcome is good, 'lower' if it is bad" if name == "better" else ""
        return Problem("missing_setting", None, f"The setting {name!r} is required{hint}.")
    cause = finding["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not name:
        return Problem("conflicting_settings", None, f"{cause[0].upper()}{cause[1:]}.")
    cause = cause.replace("Tuple", "the list").replace("tuple", "list")
    return Problem("bad_setting", None, f"The setting {name!r} is not valid: {cause}.")


def _locate(schema: type[BaseModel], location: Sequence[int | str]) -> tuple[list[str], list[str]]:
    """The keys that lead to a setting, and the settings of its section.

    pydantic's location also has positions in lists and the members of a union, which are no keys. A stage is told by
    its number.
    """
    path: list[str] = []
    siblings: list[str] = []
    section: type[BaseModel] | None = schema
    for key in location:
        if section is None:
            break
        if isinstance(key, int) and path == ["stages"]:
            path.append(str(key + 1))
        if isinstance(key, int) or (path == ["time"] and key in ("column", "period")):
            continue
        path.append(key)
        fields = section.model_fields
        siblings = list(fields)
        section = inner_section(fields[key].annotation) if key in fields else None
    return path, siblings
