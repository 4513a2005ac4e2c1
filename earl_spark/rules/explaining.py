"""Why each row gets its recommendation: what eligibility decides, a tree's path, or the largest parts of a score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from earl_spark.core.arms import FREE, best_arms, forced_by, runners_up
from earl_spark.core.blocks import rows_by_value, strides
from earl_spark.core.design import Array, Design
from earl_spark.core.policy.branching.questions import Answers
from earl_spark.data.eligibility import Reason, forced_arms
from earl_spark.errors import InputError
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.forms.tree import TreeFunction
from earl_spark.rules.parts import Parts
from earl_spark.rules.scoring import ReadRows, terms_of
from earl_spark.rules.words import Vocabulary, treatment_words

MOST_REASONS = 20
# Rows are explained so many at a time that their parts make about this many numbers.
_CELLS_AT_ONCE = 2_000_000
# A smaller part, as a share of the largest score or part, is rounding.
_NEGLIGIBLE = 1e-9
_NOTHING_STANDS_OUT = "nothing sets this patient apart, and the rule gives this treatment by default"


def why_columns(count: int) -> list[str]:
    if isinstance(count, bool) or count not in range(1, MOST_REASONS + 1):
        raise InputError(f"reasons must be a whole number from 1 to {MOST_REASONS}.", code="bad_setting")
    return [name for rank in range(1, int(count) + 1) for name in (f"why_{rank}", f"why_{rank}_score")]


@dataclass(frozen=True)
class _Reasons:
    """Both are (n, count), and hold None and NaN past a row's last reason."""

    texts: Array
    amounts: Array

    @staticmethod
    def empty(rows: int, count: int) -> _Reasons:
        return _Reasons(np.full((rows, count), None, object), np.full((rows, count), np.nan))

    def put(self, rows: Array, reasons: _Reasons, start: int = 0) -> None:
        self.texts[rows, start:], self.amounts[rows, start:] = reasons.texts, reasons.amounts


def explain_rows(rule: RuleDefinition, rows: ReadRows, count: int) -> dict[str, Array]:
    """The `why_columns`."""
    reasons = _Reasons.empty(len(rows.reasons), count)
    reasons.texts[:, 0] = _by_eligibility(rule, rows)
    forced = forced_arms(rows.reasons) if rows.allowed is None else forced_by(rows.allowed)
    has_choice = (forced == FREE) & (rows.reasons < Reason.NO_DECISION)
    is_restricted = rows.reasons != Reason.SCORE
    explainer = _Explainer(rule, Parts.of(rule.features, rule.kinds), rows)
    for start, is_chosen in enumerate([has_choice & ~is_restricted, has_choice & is_restricted][:count]):
        chosen = np.flatnonzero(is_chosen)
        for index, of_function in rows_by_value(rows.function_index[chosen]):
            function = list(rule.functions.values())[index]
            for stride in strides(len(of_function), explainer.stride):
                some = chosen[of_function[stride]]
                reasons.put(some, explainer.by_score(function, some, count - start), start)
    by_rank = [(pd.array(reasons.texts[:, rank], "string"), reasons.amounts[:, rank]) for rank in range(count)]
    return dict(zip(why_columns(count), (column for pair in by_rank for column in pair), strict=True))


def _by_eligibility(rule: RuleDefinition, rows: ReadRows) -> Array:
    """(n,), with None where it has no say."""
    texts = {condition.setting: condition.text for condition in rule.conditions}
    when = None if rule.when is None else rule.when.text
    by_reason = {
        Reason.USUALLY_TREATED: "nearly all similar patients got this treatment",
        Reason.USUALLY_UNTREATED: "nearly all similar patients got this treatment",
        Reason.MUST_TREAT: f"must_treat holds: {texts.get('must_treat')}",
        Reason.NEVER_TREAT: f"never_treat holds: {texts.get('never_treat')}",
        Reason.NEVER_TREAT_UNKNOWN: f"never_treat is unknown, which counts as true: {texts.get('never_treat')}",
        Reason.NO_DECISION: f"this decision is made only where {when}",
        Reason.NO_DECISION_UNKNOWN: f"it is unknown whether {when}",
    }
    notes = np.array([by_reason.get(reason) for reason in Reason], object)[rows.reasons]
    if rows.allowed is not None:
        names = treatment_words(rule.treatment, rule.arms)
        by_arm = {each.arm: f"{names[each.arm]} ({each.text})" for each in rule.conditions if each.arm is not None}
        patterns = ~rows.allowed @ 2 ** np.arange(len(names)) * (rows.reasons < Reason.NO_DECISION)
        for pattern, alike in rows_by_value(patterns):
            lost = [arm for arm in range(len(names)) if pattern >> arm & 1]
            if any(arm in rule.barring for arm in lost):
                notes[alike] = f"similar patients never get, or may not get, {' and '.join(names[arm] for arm in lost)}"
            elif ruled_out := [by_arm[arm] for arm in lost]:
                notes[alike] = f"never_treat rules out {' and '.join(ruled_out)}"
    return notes


@dataclass(frozen=True)
class _Explainer:
    rule: RuleDefinition
    parts: Parts
    rows: ReadRows

    @property
    def stride(self) -> int:
        return max(_CELLS_AT_ONCE // (len(self.rule.arms) * (len(self.parts.parts) + 1)), 1)

    def by_score(self, function: DecisionFunction, some: Array, count: int) -> _Reasons:
        """For the rows at these indices, which share a `function`."""
        terms = terms_of(self.rule.features, self.rows.values, some)
        first = function.parts[0]
        reasons = self._by_path(first, terms, count) if isinstance(first, TreeFunction) else None
        reasons = reasons or self._by_parts(function, terms, some, count)
        reasons.texts[pd.isna(reasons.texts[:, 0]), 0] = _NOTHING_STANDS_OUT
        return reasons

    def _by_path(self, tree: TreeFunction, terms: Design, count: int) -> _Reasons:
        """A path is true only as a whole, so the last reason takes all that the others have no room for."""
        vocabulary, answers = Vocabulary(self.rule.features, arms=()), Answers(terms, None)
        reasons = _Reasons.empty(len(terms), count)
        for branch in tree.amounts:
            conditions = vocabulary.conditions(branch)
            if len(conditions) > count:
                conditions[count - 1 :] = [" and ".join(conditions[count - 1 :])]
            reasons.texts[answers.reach(branch), : len(conditions)] = conditions
        return reasons

    def _by_parts(self, function: DecisionFunction, terms: Design, some: Array, count: int) -> _Reasons:
        """The parts that add most to the recommended treatment's lead."""
        amounts = self._toward_recommended(function, terms, some)
        ranked = np.argsort(-amounts, axis=1, kind="stable")[:, :count]
        largest = np.take_along_axis(amounts, ranked, axis=1)
        speaks_for_it = largest > _NEGLIGIBLE * np.abs(amounts).max(axis=1, keepdims=True, initial=1e-3)
        reasons = _Reasons.empty(len(some), count)
        at_row, at_rank = np.nonzero(speaks_for_it)
        reasons.amounts[at_row, at_rank] = largest[at_row, at_rank]
        for index, entries in rows_by_value(ranked[at_row, at_rank]):
            part = self.parts.parts[index]
            values = self.rows.values[part.feature][some[at_row[entries]]]
            reasons.texts[at_row[entries], at_rank[entries]] = part.in_words(values)
        return reasons

    def _toward_recommended(self, function: DecisionFunction, terms: Design, some: Array) -> Array:
        """(n, parts). Of several arms, the lead is over the runner-up."""
        attribution = self.parts.attribution(terms)
        scores = function.scores(terms)
        by_arm = np.stack([part.contributions(attribution) for part in function.parts])
        if not self.rule.has_several_arms:
            return np.where(scores >= 0, 1, -1)[:, None] * by_arm[0]
        allowed = None if self.rows.allowed is None else self.rows.allowed[some]
        each_row = np.arange(len(some))
        return by_arm[best_arms(scores, allowed), each_row] - by_arm[runners_up(scores, allowed), each_row]
