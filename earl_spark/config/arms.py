"""The setting `arms`, and the settings that differ by arm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, TypeVar

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, WithJsonSchema

from earl_spark.config.base import Text
from earl_spark.errors import listing

T = TypeVar("T")

MOST_ARMS = 10


def arm_key(label: object) -> str:
    """Equal for the ways in which settings may write one label."""
    value = label.item() if isinstance(label, np.generic) else label
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip(" ").lower()


def _as_name(label: object) -> object:
    return arm_key(label) if isinstance(label, int | float | np.generic) else label


def _one_or_by_arm(value: object) -> str:
    """So that a faulty value is measured against the one form that was meant."""
    return "by arm" if isinstance(value, Mapping) else "one"


ArmName = Annotated[str, BeforeValidator(_as_name), WithJsonSchema({"type": "string"})]
_Amount = Annotated[float | str, Field(union_mode="left_to_right")]
_Chance = Annotated[float, Field(gt=0, lt=1)]
_EITHER = Discriminator(_one_or_by_arm)

AmountByArm = Annotated[Annotated[_Amount, Tag("one")] | Annotated[dict[ArmName, _Amount], Tag("by arm")], _EITHER]
ChanceByArm = Annotated[Annotated[_Chance, Tag("one")] | Annotated[dict[ArmName, _Chance], Tag("by arm")], _EITHER]
TextByArm = Annotated[Annotated[Text, Tag("one")] | Annotated[dict[ArmName, Text], Tag("by arm")], _EITHER]


def in_number_order(arms: Sequence[T]) -> tuple[T, ...]:
    """Several arms are numbered by their labels, so that the order in which they are listed changes no fit."""
    return tuple(arms) if len(arms) <= 2 else tuple(sorted(arms, key=arm_key))


def by_number(by_name: Mapping[str, T], arms: Sequence[object]) -> dict[int, T]:
    """In the order of the numbers."""
    by_key = {arm_key(name): value for name, value in by_name.items()}
    keys = [arm_key(arm) for arm in in_number_order(arms)]
    return {number: by_key[key] for number, key in enumerate(keys) if key in by_key}


def as_two_arms(given: Mapping[str, object]) -> dict[str, object]:
    """Where `arms` has two labels, the second is the treated one."""
    values = dict(given)
    arms = given.get("arms")
    labels = arms.tolist() if hasattr(arms, "tolist") else arms
    if not isinstance(labels, list | tuple) or len(labels) != 2:
        return values
    if values.get("treated") is None:
        values["treated"] = labels[1]
    ruled_out = values.get("never_treat")
    if isinstance(ruled_out, Mapping) and [arm_key(name) for name in ruled_out] == [arm_key(labels[1])]:
        (values["never_treat"],) = ruled_out.values()
    return values


def check_labels(arms: Sequence[object], treated: object) -> None:
    keys = [arm_key(arm) for arm in arms]
    remedy = "Give them as a list" if len(keys) < 2 else "Group them"
    if not 2 <= len(keys) <= MOST_ARMS:
        raise ValueError(f"the setting arms needs 2 to {MOST_ARMS} labels, and has {len(keys):,}. {remedy}")
    if len(set(keys)) < len(keys):
        raise ValueError("the setting arms has a label twice. Letter case does not tell labels apart")
    if treated is not None and (len(keys) > 2 or arm_key(treated) != keys[1]):
        raise ValueError("the setting arms is in place of treated. Remove treated")


def check_keys(setting: str, by_name: Mapping[str, object], arms: Sequence[object], needs_all: bool) -> None:
    if not arms:
        raise ValueError(f"the setting {setting} is given by arm, which needs the setting arms")
    known = [arm_key(arm) for arm in arms]
    if unknown := [name for name in by_name if arm_key(name) not in known]:
        raise ValueError(f"the setting {setting} names {unknown[0]!r}, which is not among the arms: {listing(arms)}")
    if len(by_number(by_name, arms)) < len(by_name):
        raise ValueError(f"the setting {setting} names an arm twice")
    if needs_all and len(by_name) < len(arms):
        raise ValueError(f"the setting {setting} must name every arm: {listing(arms, MOST_ARMS)}")
