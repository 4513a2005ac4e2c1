"""rule.json. It is data, checked against a schema when it is read, so loading a rule runs no code."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
from pydantic import ConfigDict, Field, PositiveFloat

from earl_spark.config.arms import arm_key
from earl_spark.config.rule import AUTO, LINEAR, RISK
from earl_spark.core.policy.branching.positivity import NeverGiven
from earl_spark.data.columns import Kind, Level
from earl_spark.data.conditions import Condition, parse_condition
from earl_spark.data.eligibility import ruling_out
from earl_spark.data.features import Category, Codes, Feature, Number, term_names
from earl_spark.data.labels import LabelValue, caseless
from earl_spark.data.missing import Markers, MissingValues
from earl_spark.data.positivity import OneSidedGroups
from earl_spark.engines.storage import file_to_write, to_read, to_write
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.storage import DriverPath, StoragePath
from earl_spark.rules.definition import RuleDefinition, UsualCare
from earl_spark.rules.forms.base import DecisionFunction, StoredPart
from earl_spark.rules.forms.by_arm import ByArm
from earl_spark.rules.forms.kernel import Curve, KernelFunction
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.rules.forms.questions import StoredQuestion, question_json
from earl_spark.rules.forms.registry import FORMS
from earl_spark.rules.forms.tree import TreeFunction

FORMAT = 3
"""The newest. A rule is written in the oldest format that can hold it."""
MAX_BYTES = 200_000_000
_FEATURE_KINDS = {Number: "number", Category: "category", Codes: "codes"}


def rule_content(rule: RuleDefinition) -> dict[str, object]:
    content: dict[str, object] = {
        "format": _format(rule),
        "treatment": rule.treatment,
        "treated": rule.treated,
        "control": rule.control,
        "features": _features_content(rule.features),
        "terms": term_names(rule.features),
        "by": rule.by,
        "kinds": rule.kinds,
        "conditions": {condition.setting: condition.text for condition in rule.conditions},
        "usual_care": None if rule.usual_care is None else _usual_care_content(rule.usual_care),
    }
    if rule.has_several_arms:
        content["arms"] = rule.several_arms
        content["conditions"] = {str(condition.arm): condition.text for condition in rule.conditions}
    if rule.one_sided is not None:
        content["one_sided"] = _one_sided_content(rule.one_sided)
    if rule.when is not None:
        content["when"] = rule.when.text
    if rule.later:
        content["later"] = [rule_content(stage) for stage in rule.later]
    if rule.missing_values:
        content["missing_values"] = {name: markers.values for name, markers in rule.missing_values.by_column.items()}
    if rule.feature_settings:
        content["feature_settings"] = rule.feature_settings
    if rule.trained_on is not None:
        content["trained_on"] = rule.trained_on
    if rule.max_share is not None:
        content["max_share"] = rule.max_share
    forms = {function.form for function in rule.functions.values()}
    form = AUTO if len(forms) > 1 else rule.functions[()].form
    exceptions = rule.exceptions
    groups = []
    for key, function in rule.functions.items():
        group: dict[str, object] = {"group": key}
        # Format 1 has the copies of a linear rule written out.
        if not key or key in exceptions or form == LINEAR:
            group |= {"form": function.form} if form == AUTO else {}
            group |= function.to_json()
        # A kernel rule's functions share their curve, so it is stored once.
        content["curve"] = group.pop("curve", None)
        groups.append(group)
    if form != LINEAR:
        content["form"] = form
    return content | {"groups": groups}


def _format(rule: RuleDefinition) -> int:
    """3 has risk scores and one-sided groups, and 2 several arms or stages."""
    forms = {function.form for stage in rule.stages for function in stage.functions.values()}
    if RISK in forms or any(stage.one_sided for stage in rule.stages):
        return 3
    return 2 if rule.has_several_arms or rule.later or rule.when else 1


def _one_sided_content(one_sided: OneSidedGroups) -> dict[str, object]:
    groups = [
        {"arm": group.arm, "answers": [(question_json(question), is_yes) for question, is_yes in group.branch]}
        for group in one_sided.groups
    ]
    return {"features": _features_content(one_sided.features), "groups": groups}


def _features_content(features: Sequence[Feature]) -> list[dict[str, object]]:
    return [{"kind": _FEATURE_KINDS[type(feature)], **asdict(feature)} for feature in features]


def _usual_care_content(usual: UsualCare) -> dict[str, object]:
    return {"features": _features_content(usual.features), **usual.log_odds.to_json(), "bound": usual.bound}


def rule_json(rule: RuleDefinition) -> str:
    return json.dumps(rule_content(rule), indent=1, allow_nan=False) + "\n"


def write_rule(rule: RuleDefinition, path: str) -> None:
    target: StoragePath
    if paths.local_path(path):
        # On this machine a folder that is not there is more likely a slip, and is not created.
        target = DriverPath.of(path)
    else:
        target = to_write(path, "the path") if to_read(path).is_folder() else file_to_write(path, "the path")
    try:
        _rule_file(target).write_text(rule_json(rule))
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Check that its folder exists.", code="bad_path"
        ) from None


def read_rule(path: str) -> RuleDefinition:
    return parse_rule(_rule_file(to_read(path)).read_bytes("rule", MAX_BYTES), path)


def _rule_file(target: StoragePath) -> StoragePath:
    """The path itself, or the rule.json in a run's folder or an MLflow model's."""
    if not target.is_folder():
        return target
    return target / "artifacts" / "rule.json" if (target / "MLmodel").exists() else target / "rule.json"


def parse_rule(text: bytes | str, origin: str) -> RuleDefinition:
    """An error says that the text is from `origin`."""
    try:
        content = json.loads(text)
        if isinstance(content["format"], int) and content["format"] > FORMAT:
            raise _too_new(origin, f"format {content['format']}")
        stored = _StoredRule.model_validate_json(json.dumps(content))
        for stage in (stored, *stored.later):
            for form in (stage.form, *(group.form for group in stage.groups)):
                if form not in (*FORMS, AUTO, None):
                    raise _too_new(origin, f"the form {form!r}")
        return _definition(stored)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(
            f"{origin} is not a rule file, or is damaged. Use the rule.json of a finished run.", code="damaged_file"
        ) from None


def _too_new(origin: str, what: str) -> InputError:
    return InputError(f"The rule {origin} has {what}, from a newer release. Upgrade earl-spark.", code="newer_format")


def _definition(stored: _StoredRule) -> RuleDefinition:
    """Raises ValueError where the parts do not fit each other."""
    rule = RuleDefinition(
        treatment=stored.treatment,
        treated=stored.treated,
        control=stored.control,
        features=_features(stored.features),
        by=stored.by,
        functions=_functions(stored),
        kinds=stored.kinds,
        conditions=tuple(_condition(key, text, stored.arms) for key, text in stored.conditions.items()),
        usual_care=None if stored.usual_care is None else _usual_care(stored.usual_care),
        one_sided=None if stored.one_sided is None else _one_sided(stored.one_sided, len(stored.arms) or 2),
        missing_values=MissingValues({name: Markers(values) for name, values in stored.missing_values.items()}),
        feature_settings=stored.feature_settings,
        trained_on=stored.trained_on,
        max_share=stored.max_share,
        several_arms=stored.arms,
        when=None if stored.when is None else parse_condition(stored.when, "when"),
        later=tuple(map(_definition, stored.later)),
    )
    if stored.terms != term_names(rule.features):
        raise ValueError("the terms are not those of the features")
    if {len(rule.arms), len(set(rule.arms))} != {len(stored.arms) or 2} or len(stored.arms) in (1, 2):
        raise ValueError("there are neither two labels nor several, or some are the same")
    if any(stage.later for stage in rule.later) or (rule.has_several_arms and rule.usual_care is not None):
        raise ValueError("a stage has stages, or several arms have usual care")
    if not {*rule.by, *(feature.name for feature in rule.all_features)} <= set(rule.kinds):
        raise ValueError("a column has no kind")
    if not set(stored.missing_values) <= set(rule.columns) or not all(stored.missing_values.values()):
        raise ValueError("the missing values are not those of its columns")
    return rule


def _condition(key: str, text: str, arms: Sequence[LabelValue]) -> Condition:
    """The `key` is a setting, or the number of one of several arms."""
    if key in map(str, range(len(arms))):
        return ruling_out(int(key), arm_key(arms[int(key)]), text)
    if arms or key not in ("must_treat", "never_treat"):
        raise ValueError("a condition is of no known kind")
    return parse_condition(text, key)


def _function(form: str, content: Mapping[str, Any], width: int, arms: int) -> DecisionFunction:
    from_json = FORMS[form].function.from_json
    if not arms:
        return from_json(content, width)
    function = ByArm(tuple(from_json(part, width) for part in content["by_arm"]))
    shapes = {tuple(part.amounts) for part in function.parts if isinstance(part, TreeFunction)}
    if len(content) > 1 or len(function.parts) != arms or len(shapes) > 1:
        raise ValueError("there is not one function for each arm, or their trees differ")
    return function


def _functions(stored: _StoredRule) -> dict[tuple[Level, ...], DecisionFunction]:
    keys = [group.group for group in stored.groups]
    if keys[:1] != [()] or len(set(keys)) < len(keys) or any(len(key) != len(stored.by) for key in keys[1:]):
        raise ValueError("the groups are not the whole population and then distinct subpopulations")
    width = len(stored.terms)
    curve = None if stored.curve is None else Curve.from_json(stored.curve, width)
    functions: dict[tuple[Level, ...], DecisionFunction] = {}
    for group in stored.groups:
        content = group.model_extra or {}
        if curve is not None and not stored.arms:
            functions[group.group] = KernelFunction.on_curve(curve, content)
        elif group.group and not content and not group.form and stored.form != LINEAR:
            functions[group.group] = functions[()]
        else:
            functions[group.group] = _function(group.form or stored.form, content, width, len(stored.arms))
    return functions


def _usual_care(stored: _StoredUsualCare) -> UsualCare:
    features = _features(stored.features)
    if len(stored.coefficients) != len(term_names(features)):
        raise ValueError("usual care has not one coefficient for each term")
    return UsualCare(features, LinearFunction(np.array(stored.coefficients)), stored.bound)


def _one_sided(stored: _StoredOneSided, arms: int) -> OneSidedGroups:
    features = _features(stored.features)
    width = len(term_names(features))
    groups = tuple(
        NeverGiven(group.arm, tuple((question.question(width), is_yes) for question, is_yes in group.answers))
        for group in stored.groups
    )
    is_soft = any(question.top is not None for group in groups for question, _ in group.branch)
    if is_soft or any(group.arm not in range(arms) for group in groups):
        raise ValueError("a one-sided group has a soft question, or lacks an arm that the rule does not have")
    return OneSidedGroups(features, groups, arms)


def _features(stored: list[_StoredFeature]) -> tuple[Feature, ...]:
    return tuple(feature.feature() for feature in stored)


class _StoredNumber(StoredPart):
    kind: Literal["number"]
    name: str
    fill: float
    indicator: bool

    def feature(self) -> Feature:
        return Number(self.name, self.fill, self.indicator)


class _StoredCategory(StoredPart):
    kind: Literal["category"]
    name: str
    levels: tuple[Level, ...]
    other: bool

    def feature(self) -> Feature:
        return Category(self.name, self.levels, self.other)


class _StoredCodes(StoredPart):
    kind: Literal["codes"]
    name: str
    codes: tuple[str, ...]
    captions: tuple[str, ...]

    def feature(self) -> Feature:
        if len({caseless(code) for code in self.codes}) < len(self.codes):
            raise ValueError("a code is there twice")
        return Codes(self.name, self.codes, self.captions)


_StoredFeature = _StoredNumber | _StoredCategory | _StoredCodes


class _StoredUsualCare(StoredPart):
    features: list[_StoredFeature]
    coefficients: tuple[float, ...]
    bound: PositiveFloat


class _StoredNeverGiven(StoredPart):
    arm: int
    answers: list[tuple[StoredQuestion, bool]] = Field(min_length=1)


class _StoredOneSided(StoredPart):
    features: list[_StoredFeature]
    groups: list[_StoredNeverGiven] = Field(min_length=1, max_length=50)


class _StoredGroup(StoredPart):
    """Its other keys are the decision function's, which checks them. Without any, it has the whole population's.

    It has a `form` where the groups differ in theirs.
    """

    model_config = ConfigDict(extra="allow")
    group: tuple[Level, ...]
    form: str | None = None


class _StoredRule(StoredPart):
    format: Literal[1, 2, 3]
    form: str = LINEAR
    treatment: str
    treated: LabelValue | None
    control: LabelValue | None
    arms: tuple[LabelValue, ...] = ()
    when: str | None = None
    later: tuple[_StoredRule, ...] = ()
    features: list[_StoredFeature]
    terms: list[str]
    by: tuple[str, ...]
    kinds: dict[str, Kind]
    conditions: dict[str, str]
    usual_care: _StoredUsualCare | None
    one_sided: _StoredOneSided | None = None
    missing_values: dict[str, tuple[LabelValue, ...]] = Field(default={})
    feature_settings: dict[str, str] = Field(default={})
    trained_on: str | None = None
    max_share: float | None = Field(default=None, gt=0, le=1)
    curve: dict[str, object] | None
    groups: list[_StoredGroup]
