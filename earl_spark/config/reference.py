"""The settings as a reader meets them, from the one schema: for `help()`, and for the stub that editors read."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from earl_spark.config.settings import Settings
from earl_spark.config.validation import inner_section

_SECTION = "Mapping[str, object]"
# What these settings take besides their own type.
_SHORT_FORMS = {
    "source": "str | PathLike[str]",
    "output": "PathLike[str]",
    "scratch": "PathLike[str]",
    "propensity": "str | Estimator",
    "outcome_model": "str | Estimator",
    "mlflow": "bool",
    "data_start": "str",
    "data_end": "str",
}
# `compare` has the keys of `rule`, `build_cohort` lists those of `cohort`, and a table's description names its columns.
_NOT_SPELLED_OUT = ("compare", "cohort", "members", "enrollment", "events", "names")
# `time` stands in for the first, and `stages` for the others.
_HAVE_STAND_INS = ("outcome", "treatment", "covariates")
_WIDTH = 112


@dataclass(frozen=True)
class Setting:
    """`type` is as a type hint writes it. A setting that is a section has `keys`."""

    name: str
    type: str
    required: bool
    default: object
    meaning: str
    keys: tuple[Setting, ...]


def settings_reference(section: type[BaseModel] = Settings) -> list[Setting]:
    """The required settings first."""
    return sorted(_settings_of(section), key=lambda setting: not setting.required)


def settings_help(settings: list[Setting] | tuple[Setting, ...]) -> str:
    """In the style of NumPy's docstrings, with a section's keys below it."""
    entries = []
    for setting in settings:
        heading = f"{setting.name} : {setting.type}"
        if setting.required:
            heading += ", required"
        elif setting.default not in (None, (), {}):
            heading += f", default {setting.default!r}"
        body = textwrap.fill(setting.meaning, _WIDTH - 8)
        if setting.keys:
            body += "\n\n" + settings_help(setting.keys)
        entries.append(
            textwrap.fill(heading, _WIDTH - 8, subsequent_indent=8 * " ") + "\n" + textwrap.indent(body, "    ")
        )
    return "\n".join(entries)


def _settings_of(section: type[BaseModel]) -> tuple[Setting, ...]:
    return tuple(_setting(name, field, section) for name, field in section.model_fields.items())


def _setting(name: str, field: FieldInfo, section_type: type[BaseModel]) -> Setting:
    type_text = _type_text(field.annotation)
    if name in _SHORT_FORMS:
        type_text = f"{_SHORT_FORMS[name]} | {type_text}"
    has_a_stand_in = section_type is Settings and name in _HAVE_STAND_INS
    required = field.is_required() and not has_a_stand_in
    if has_a_stand_in:
        type_text += " | None"
    # The keys of a dict are the user's own.
    section = None if get_origin(field.annotation) is dict else inner_section(field.annotation)
    default = None if field.is_required() else field.default
    return Setting(
        name=name,
        type=type_text,
        required=required,
        default={} if isinstance(default, BaseModel) else default,
        meaning=field.description or "",
        keys=() if section is None or name in _NOT_SPELLED_OUT else _settings_of(section),
    )


def _type_text(annotation: object) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type_text(arguments[0])
    if origin in (Union, UnionType):
        return " | ".join(dict.fromkeys(_type_text(argument) for argument in arguments))
    if origin is Literal:
        return f"Literal[{', '.join(map(repr, arguments))}]"
    if origin is tuple:
        return f"Iterable[{_type_text(arguments[0])}]"
    if origin is dict or inner_section(annotation) is not None:
        return _SECTION
    if annotation is Any:
        return "str | Estimator"
    return "None" if annotation is NoneType else getattr(annotation, "__name__", "object")
