"""Turns pydantic's findings into messages that name the setting and the remedy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from earl_spark.errors import InputError, listing, refuse, suggest

S = TypeVar("S", bound=BaseModel)


def validated(schema: type[S], values: Mapping[str, Any]) -> S:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problems = list(dict.fromkeys(_explain(schema, problem) for problem in error.errors()))
    refuse(problems)
    raise InputError("The settings are not valid.")


def _explain(section: Any, problem: Any) -> str:
    path = []
    for key in problem["loc"]:
        if section is None:
            break
        if isinstance(key, int):
            continue
        path.append(str(key))
        known = section.model_fields
        annotation = known[key].annotation if key in known else None
        inner = [kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields")]
        section = inner[0] if inner else None
    name = ".".join(path)
    if problem["type"] == "extra_forbidden":
        hint = suggest(path[-1], known) or f" The settings here are {listing(known, 40)}."
        return f"There is no setting {name!r}.{hint}"
    if problem["type"] == "missing":
        hint = ": 'higher' if a larger outcome is good, 'lower' if it is bad" if name == "better" else ""
        return f"The setting {name!r} is required{hint}."
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not name:
        return f"{message[0].upper()}{message[1:]}."
    return f"The setting {name!r} is not valid: {message.replace('Tuple', 'the list').replace('tuple', 'list')}."
