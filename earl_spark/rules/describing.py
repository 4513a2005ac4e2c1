"""A whole rule in words."""

from __future__ import annotations

from scipy.special import expit

from earl_spark.config.rule import TREE
from earl_spark.data.columns import Level
from earl_spark.data.features import INTERCEPT
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.forms.kernel import KernelFunction
from earl_spark.rules.words import (
    Vocabulary,
    by_best_score_in_words,
    by_score_in_words,
    eligibility_in_words,
    never_in_words,
    one_sided_in_words,
    treatment_words,
    when_in_words,
)


def rule_in_words(rule: RuleDefinition) -> str:
    if not rule.later:
        return _stage_in_words(rule)
    stages = enumerate(rule.stages, 1)
    return "\n\n".join(f"Stage {number}, {stage.treatment}:\n{_stage_in_words(stage)}" for number, stage in stages)


def _opening(rule: RuleDefinition, arms: tuple[str, ...]) -> list[str]:
    """What decides before the score does, and how that then decides."""
    is_tree = all(function.form == TREE for function in rule.functions.values())
    one_sided = []
    if rule.one_sided is not None:
        conditions = Vocabulary(rule.one_sided.features, arms).conditions
        one_sided = [
            one_sided_in_words(arms, group.arm, " and ".join(conditions(group.branch)))
            for group in rule.one_sided.groups
        ]
    if rule.has_several_arms:
        lines = [never_in_words(arms[each.arm], each.text) for each in rule.conditions if each.arm is not None]
        lines += one_sided
        by_score = by_best_score_in_words(after_eligibility=bool(lines))
    else:
        control, treated = arms
        texts = {condition.setting: condition.text for condition in rule.conditions}
        usual_below = None if rule.usual_care is None else float(expit(-rule.usual_care.bound))
        lines = (
            eligibility_in_words(texts.get("never_treat"), texts.get("must_treat"), usual_below, treated) + one_sided
        )
        by_score = by_score_in_words(treated, control, after_eligibility=bool(lines))
    if not is_tree:
        lines.append(by_score)
    elif lines:
        lines.append("Otherwise:")
    return lines if rule.when is None else [when_in_words(rule.when.text), *lines]


def _stage_in_words(rule: RuleDefinition) -> str:
    vocabulary = Vocabulary(rule.features, treatment_words(rule.treatment, rule.arms))
    lines = _opening(rule, vocabulary.arms)
    whole = rule.functions[()]
    exceptions = rule.exceptions
    if not exceptions:
        return "\n".join([*lines, *_function_lines(whole, vocabulary)])
    sections = [(f"For {_subpopulation(rule, key)}:", function) for key, function in exceptions.items()]
    for title, function in [*sections, ("For everyone else:", whole)]:
        lines += [title, *(f"  {line}" for line in _function_lines(function, vocabulary))]
    return "\n".join(lines)


def _subpopulation(rule: RuleDefinition, key: tuple[Level, ...]) -> str:
    labels = ["(missing)" if level is None else level for level in key]
    return ", ".join(f"{name}={label}" for name, label in zip(rule.by, labels, strict=True))


def _function_lines(function: DecisionFunction, vocabulary: Vocabulary) -> list[str]:
    description = function.describe(vocabulary)
    if description.in_words is not None:
        threshold = [f"The score is 0 or more where {description.treats_where}."] if description.treats_where else []
        return [*threshold, *description.in_words]
    if description.coefficients is None:
        lines = []
        for name, part in zip(vocabulary.arms, function.parts, strict=True):
            opening, *terms = _function_lines(part, vocabulary)
            lines += [f"For {name}: {opening}", *terms]
        return lines
    amounts = dict(description.coefficients)
    start = amounts.pop(INTERCEPT)
    terms = [f"  {amount:+.6g} × {term}" for term, amount in amounts.items() if amount]
    if isinstance(function, KernelFunction):
        terms.append(f"  a curved part, from a {function.curve.kernel.kind} kernel")
    if not terms:
        return [f"The score is {start:.6g} for everyone."]
    return [f"The score is {start:.6g}, plus these. A term such as sex=F is 1 where it holds, and else 0.", *terms]
