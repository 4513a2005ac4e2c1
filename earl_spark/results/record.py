"""The base of the result types, the marks on their fields, and the one way to and from plain dicts.

A field's name is its key, less a trailing underscore. Its type may be wrapped in these:

    Shared[...]      it may leave the lake. A field without this mark, or the next, is withheld
    SharedCount      a number of patients, which may leave the lake unless it is small
    Omittable[...]   the key is left out where the value is None
    Inline[...]      a record whose keys stand among its parent's. Where it is None, none of them do
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, is_dataclass
from enum import Enum, auto
from functools import cache
from types import UnionType
from typing import Annotated, Any, TypeAlias, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from earl_spark.errors import Problem

T = TypeVar("T")
RecordT = TypeVar("RecordT", bound="Record")
JsonDict = dict[str, Any]


class Mark(Enum):
    SHARED = auto()
    COUNT = auto()
    OMITTABLE = auto()
    INLINE = auto()


Shared: TypeAlias = Annotated[T, Mark.SHARED]
SharedCount: TypeAlias = Annotated[int | None, Mark.SHARED, Mark.COUNT]
Omittable: TypeAlias = Annotated[T, Mark.OMITTABLE]
Inline: TypeAlias = Annotated[T, Mark.INLINE]


@dataclass(frozen=True, kw_only=True)
class Record:
    pass


@dataclass(frozen=True)
class RecordField:
    """`hint` is the field's type, without its `marks`."""

    name: str
    hint: object
    marks: frozenset[Mark]

    @property
    def key(self) -> str:
        return self.name.removesuffix("_")


@cache
def record_fields(record_type: type) -> list[RecordField]:
    hints = get_type_hints(record_type, include_extras=True)
    described = []
    for name in (field.name for field in fields(record_type)):
        hint, *marks = get_args(hints[name]) if get_origin(hints[name]) is Annotated else [hints[name]]
        described.append(RecordField(name, hint, frozenset(marks)))
    return described


def fields_of(record: object) -> list[RecordField]:
    record_type: type = type(record)
    return record_fields(record_type)


def to_dict(record: Record) -> JsonDict:
    content = {}
    for field in fields_of(record):
        value = getattr(record, field.name)
        if value is None and field.marks & {Mark.OMITTABLE, Mark.INLINE}:
            continue
        if Mark.INLINE in field.marks:
            content.update(to_dict(value))
        else:
            content[field.key] = _plain(value)
    return content


def _plain(value: object) -> object:
    if isinstance(value, Record):
        return to_dict(value)
    if isinstance(value, Problem):
        return value.message
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value


def from_dict(record_type: type[RecordT], content: JsonDict) -> RecordT:
    """Raises KeyError, TypeError or AttributeError for content of another shape. Unknown keys are ignored."""
    values: dict[str, object] = {}
    for field in record_fields(cast(type, record_type)):
        if Mark.INLINE in field.marks:
            inner = _without_none(field.hint)
            is_there = any(inner_field.key in content for inner_field in record_fields(inner))
            values[field.name] = from_dict(inner, content) if is_there or inner is field.hint else None
        elif Mark.OMITTABLE in field.marks and field.key not in content:
            values[field.name] = None
        else:
            values[field.name] = _typed(content[field.key], field.hint)
    return record_type(**values)


def _typed(value: Any, hint: object) -> object:
    if value is None:
        return None
    expected = _without_none(hint)
    if get_origin(expected) is list:
        return [_typed(item, get_args(expected)[0]) for item in value]
    if get_origin(expected) is dict:
        return {key: _typed(item, get_args(expected)[1]) for key, item in value.items()}
    if expected is Problem:
        # A summary stores only the message.
        return Problem("stored", None, value)
    if isinstance(expected, type) and is_dataclass(expected):
        return from_dict(expected, value) if issubclass(expected, Record) else expected(**value)
    return value


def _without_none(hint: object) -> Any:
    """X, from X | None."""
    return get_args(hint)[0] if get_origin(hint) in (Union, UnionType) else hint
