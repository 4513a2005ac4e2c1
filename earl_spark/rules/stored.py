"""rule.json. It is data, checked against a schema when it is read, so loading a rule runs no code."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

from earl_spark.config.settings import Tracking
from earl_spark.core.policy.kernels import MAX_INPUTS, Kernel
from earl_spark.data.columns import Kind, Level
from earl_spark.data.conditions import parse_condition
from earl_spark.data.features import Category, Feature, Number, term_names
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.rules.rule import Curve, Label, Rule, UsualCare, all_features

FORMAT = 1
MAX_BYTES = 200_000_000


def rule_content(rule: Rule) -> dict[str, Any]:
    usual = rule.usual_care
    return {
        "format": FORMAT,
        "treatment": rule.treatment,
        "treated": rule.treated,
        "control": rule.control,
        "features": _described(rule.features),
        "terms": term_names(rule.features),
        "by": rule.by,
        "kinds": rule.kinds,
        "conditions": {own.setting: own.text for own in rule.conditions},
        "usual_care": usual and asdict(usual) | {"features": _described(usual.features)},
        "curve": rule.curve and asdict(rule.curve),
        "groups": [{"group": key, "coefficients": coef} for key, coef in rule.groups.items()],
    }


def _described(features: Sequence[Feature]) -> list[dict[str, Any]]:
    return [{"kind": type(feature).__name__.lower()} | asdict(feature) for feature in features]


def rule_json(rule: Rule) -> str:
    return json.dumps(rule_content(rule), indent=1, allow_nan=False) + "\n"


def save_rule(rule: Rule, path: str) -> None:
    try:
        paths.write_text(_file(path), rule_json(rule))
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Check that its folder exists.") from None


def load_rule(path: str | os.PathLike[str]) -> Rule:
    """Reads a rule.json, the one in a run folder, or the one in an MLflow model. Loading runs no code."""
    return find_rule(os.fspath(path), None)


def find_rule(path: str, tracking: Tracking | None) -> Rule:
    if path.startswith(("runs:/", "models:/", "mlflow-artifacts:/")):
        from earl_spark.tracking.model import downloaded

        with downloaded(path, tracking) as folder:
            return load_rule(folder)
    return parse_rule(paths.read_bytes(_file(path), "rule", MAX_BYTES), path)


def parse_rule(content: bytes | str, origin: str) -> Rule:
    try:
        found = json.loads(content)
        if isinstance(found["format"], int) and found["format"] > FORMAT:
            raise InputError(
                f"The rule {origin} has format {found['format']}, from a newer release. Upgrade earl-spark."
            )
        if (rule := _checked(_Stored.model_validate_json(json.dumps(found)))) is not None:
            return rule
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{origin} is not a rule file, or is damaged. Use the rule.json of a finished run.")


def _checked(stored: _Stored) -> Rule | None:
    """The rule, if its parts fit each other."""
    features, curve, usual = _features(stored.features), None, None
    width, sound = len(stored.terms), stored.terms == term_names(features)
    if (own := stored.curve) is not None:
        curve = Curve(Kernel(**dict(own.kernel)), own.order, own.center, own.unit)
        inputs = own.kernel.inputs
        sound &= sorted(own.order) == list(range(1, width))
        sound &= all(len(each) == inputs for each in (own.order, own.center, own.unit, *own.kernel.landmarks))
        sound &= bool(own.kernel.landmarks) if own.kernel.kind == "radial" else {*own.kernel.parameters} <= {2, 3, 4, 5}
        width += sum(curve.kernel.sizes) if sound else 0
    if stored.usual_care is not None:
        usual = UsualCare(
            _features(stored.usual_care.features), stored.usual_care.coefficients, stored.usual_care.bound
        )
        sound &= len(usual.coefficients) == len(term_names(usual.features))
    groups = {own.group: own.coefficients for own in stored.groups}
    sound &= all(len(coef) == width and len(key) in (0, len(stored.by)) for key, coef in groups.items())
    sound &= next(iter(groups), None) == () and len(groups) == len(stored.groups) and stored.treated != stored.control
    conditions = tuple(parse_condition(text, setting) for setting, text in stored.conditions.items())
    labels = stored.treatment, stored.treated, stored.control
    rule = Rule(*labels, features, stored.by, groups, stored.kinds, curve, conditions, usual)
    return rule if sound and {*rule.by, *(own.name for own in all_features(rule))} <= set(rule.kinds) else None


def _features(stored: list[_Number | _Category]) -> tuple[Feature, ...]:
    return tuple(
        Number(own.name, own.fill, own.indicator) if own.kind == "number" else Category(own.name, own.levels, own.other)
        for own in stored
    )


def _file(path: str) -> str:
    if not paths.is_folder(path):
        return path
    in_model = paths.join(path, "artifacts", "rule.json")
    return in_model if paths.exists(paths.join(path, "MLmodel")) else paths.join(path, "rule.json")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Number(_Part):
    kind: Literal["number"]
    name: str
    fill: float
    indicator: bool


class _Category(_Part):
    kind: Literal["category"]
    name: str
    levels: tuple[Level, ...]
    other: bool


class _Kernel(_Part):
    kind: Literal["polynomial", "radial"]
    inputs: int = Field(ge=1, le=MAX_INPUTS)
    parameters: tuple[PositiveFloat, ...] = Field(min_length=1)
    landmarks: tuple[tuple[float, ...], ...]


class _Curve(_Part):
    kernel: _Kernel
    order: tuple[int, ...]
    center: tuple[float, ...]
    unit: tuple[PositiveFloat, ...]


class _UsualCare(_Part):
    features: list[_Number | _Category]
    coefficients: tuple[float, ...]
    bound: PositiveFloat


class _Group(_Part):
    group: tuple[Level, ...]
    coefficients: tuple[float, ...]


class _Stored(_Part):
    format: Literal[1]
    treatment: str
    treated: Label
    control: Label
    features: list[_Number | _Category]
    terms: list[str]
    by: tuple[str, ...]
    kinds: dict[str, Kind]
    conditions: dict[Literal["must_treat", "never_treat"], str]
    usual_care: _UsualCare | None
    curve: _Curve | None
    groups: list[_Group]
