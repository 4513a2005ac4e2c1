"""Scores rows in this process.

A feature's *values* (n,) are its numbers, with NaN for a missing one, or its labels' indices, with UNKNOWN_LEVEL.
Those of a list are its codes' indicators, a sparse matrix (n, codes).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse as sp

from earl_spark.core.arms import FREE, NO_ARM, best_arms, eligible, forced_by, leads
from earl_spark.core.blocks import runs, strides
from earl_spark.core.design import Array, Design
from earl_spark.core.policy.costs import arm_by_score
from earl_spark.data.code_lists import CodeLists
from earl_spark.data.columns import ArrowColumn, Kind, as_labels, as_numbers, codes_of, kind_of
from earl_spark.data.conditions import Condition
from earl_spark.data.eligibility import (
    REASON_NAMES,
    Reason,
    allowed_arms,
    forced_arms,
    judge,
    with_barred_arms,
    with_overrides,
)
from earl_spark.data.features import UNKNOWN_LEVEL, Category, Codes, Feature, term_spans
from earl_spark.data.labels import all_caseless
from earl_spark.data.records import label_combinations
from earl_spark.errors import InputError, Problem
from earl_spark.io.frames import HeldFrame
from earl_spark.rules.columns import (
    Surprises,
    added_columns,
    check_kinds,
    find_rule_columns,
    function_indices,
    infinite_values,
    rename_warnings,
    renames,
    scoring_request,
    surprise_warnings,
)
from earl_spark.rules.definition import RuleDefinition, Threshold
from earl_spark.rules.forms.base import DecisionFunction, room_for_scores

Values = Mapping[Feature, Array | sp.csr_matrix]

# Terms are formed for this many rows at a time, and stored sparsely if there are more than _DENSE_TERMS.
_STRIDE = 16_384
_DENSE_TERMS = 200


@dataclass(frozen=True)
class ReadRows:
    """What the rule makes of some rows: their values, the index of each one's function, and each one's Reason.

    With several arms, `allowed` is as `allowed_arms` gives it.
    """

    values: Values
    function_index: Array
    reasons: Array
    allowed: Array | None


@dataclass(frozen=True)
class Scores:
    """Each row's recommended `arm`, and the `added` columns of the output.

    With several arms, the `scores` are (K, n).
    """

    arm: Array
    scores: Array
    rows: ReadRows
    added: dict[str, Array]
    surprises: Surprises


def score_held(
    rule: RuleDefinition, frame: HeldFrame, more: Callable[[ReadRows], dict[str, Array]] | None = None
) -> tuple[object, list[Problem]]:
    """The frame with the added columns and any `more`, and warnings."""
    columns = frame.columns(find_rule_columns(rule, frame.names), scoring_request(rule))
    scores = score_columns(rule, columns, len(frame))
    also = {} if more is None else more(scores.rows)
    scored = frame.extended(renames(rule, frame.headings, list(also)), scores.added | also)
    return scored, rename_warnings(rule, frame.headings, list(also)) + surprise_warnings(scores.surprises)


def score_columns(rule: RuleDefinition, columns: Mapping[str, ArrowColumn], size: int) -> Scores:
    """`columns` are those that the rule needs, of `size` rows."""
    # A cohort that is read for an existing rule has been through its own missing_values, and not yet the rule's.
    columns = {name: rule.missing_values.of(name).blanked(column) for name, column in columns.items()}
    kinds: dict[str, Kind] = {
        name: kind_of(column.type) if column.null_count < size else "empty" for name, column in columns.items()
    }
    check_kinds(rule, kinds)
    function_index = _function_index(rule, columns, kinds, size)
    values = {feature: _read(feature, columns[feature.name], kinds[feature.name]) for feature in rule.all_features}
    score = function_scores(list(rule.functions.values()), function_index, rule.features, values)
    reasons = _reasons(rule, columns, values, size)
    allowed = None
    forced = forced_arms(reasons)
    if rule.has_several_arms:
        eligibility = judge(rule.conditions, len(rule.arms), columns.__getitem__, size)
        allowed = allowed_arms(rule.conditions, len(rule.arms), eligibility.flags.__getitem__)
        reasons = np.where(forced == FREE, eligibility.reasons, reasons)
        if rule.one_sided is not None:
            barred = np.zeros((size, len(rule.arms)), bool)
            for barred_arm, test in rule.barring.items():
                barred[:, barred_arm] = _passes(test, values, size)
            reasons, allowed = with_barred_arms(reasons, allowed, barred)
        forced = forced if allowed is None else eligible(forced_by(allowed), forced)
        arm, lead = eligible(best_arms(score, allowed), forced), leads(score, allowed)
    else:
        arm, lead = eligible(arm_by_score(score), forced), score
    fallback = function_index == 0 if rule.by else np.zeros(size, bool)
    outputs = {
        "score": np.where(forced == FREE, lead, np.nan),
        "recommended": _labels(rule, arm),
        "fallback": fallback,
        "reason": np.array(REASON_NAMES, object)[reasons],
    }
    faces = reasons < Reason.NO_DECISION
    surprises = Surprises(
        rows=int(faces.sum()),
        by_feature={
            feature: int(np.count_nonzero(_is_unknown(feature, values[feature]) & faces)) for feature in values
        },
        fallbacks=int(np.count_nonzero(fallback & faces)),
        no_arm_left=int(np.count_nonzero(reasons == Reason.NO_ARM_LEFT)),
        unknown_eligibility=int(np.count_nonzero(reasons == Reason.NEVER_TREAT_UNKNOWN)),
        unknown_when=int(np.count_nonzero(reasons == Reason.NO_DECISION_UNKNOWN)),
    )
    rows = ReadRows(values, function_index, reasons, allowed)
    return Scores(arm, score, rows, {name: outputs[name] for name in added_columns(rule)}, surprises)


def _labels(rule: RuleDefinition, arm: Array) -> Array:
    if not rule.may_give_none:
        return np.array(rule.arms, object if isinstance(rule.arms[0], str) else None)[arm]
    if isinstance(rule.arms[0], str):
        return np.array([*rule.arms, None], object)[np.where(arm == NO_ARM, len(rule.arms), arm)]
    # Only pandas has a null for whole numbers and booleans.
    return pd.array(rule.arms).take(np.where(arm == NO_ARM, -1, arm), allow_fill=True)


def function_scores(
    functions: Sequence[DecisionFunction], function_index: Array, features: Sequence[Feature], values: Values
) -> Array:
    """Each row's score (n,), or scores (K, n), by the function at its index."""
    (scores,) = room_for_scores(1, functions[0], len(function_index))
    order = np.argsort(function_index, kind="stable")
    for part in strides(len(order), _STRIDE):
        rows = order[part]
        terms = terms_of(features, values, rows)
        for index, run in runs(function_index[rows]):
            scores[..., rows[run]] = functions[index].scores(terms[run])
    return scores


def _function_index(
    rule: RuleDefinition, columns: Mapping[str, ArrowColumn], kinds: Mapping[str, Kind], size: int
) -> Array:
    """(n,): the index of each row's function, which is 0 where its subpopulation has none."""
    if not rule.by:
        return np.zeros(size, int)
    key_indices, keys = label_combinations([codes_of(as_labels(columns[name])) for name in rule.by])
    known = function_indices(rule, kinds)
    return np.array([known.get(all_caseless(key), 0) for key in keys], int)[key_indices]


def _read(feature: Feature, column: ArrowColumn, kind: Kind) -> Array | sp.csr_matrix:
    if isinstance(feature, Codes):
        return CodeLists.read(column).indicators(feature.hashes)
    if isinstance(feature, Category):
        codes, levels = codes_of(as_labels(column))
        return feature.indices(levels, kind)[codes]
    numbers = np.full(len(column), np.nan) if kind == "empty" else as_numbers(column)
    if np.isinf(numbers).any():
        raise InputError.of([infinite_values(feature.name)])
    return numbers


def _reasons(rule: RuleDefinition, columns: Mapping[str, ArrowColumn], values: Values, size: int) -> Array:
    reasons = np.full(size, Reason.SCORE, np.int8)
    for override, test in rule.overrides:
        truth = test.truth(columns.__getitem__, size) if isinstance(test, Condition) else _passes(test, values, size)
        reasons = with_overrides(reasons, {override.test: truth})
    return reasons


def _passes(test: Threshold, values: Values, size: int) -> Array:
    return function_scores([test.function], np.zeros(size, int), test.features, values) > test.above


def _is_unknown(feature: Feature, values: Array | sp.csr_matrix) -> Array:
    if isinstance(feature, Codes):
        return np.ravel(values.sum(axis=1)) == 0
    if isinstance(feature, Category):
        return values == UNKNOWN_LEVEL
    return np.isnan(values) & (not feature.indicator)


def terms_of(features: Sequence[Feature], of_all: Values, indices: Array) -> Design:
    """The intercept and the terms of the rows at these `indices`, in the user's own units."""
    values, size = {feature: of_all[feature][indices] for feature in features}, len(indices)
    width = 1 + sum(len(feature.terms) for feature in features)
    if width <= _DENSE_TERMS:
        dense = np.zeros((width, size))
        dense[0] = 1
        for rows, terms, amounts in _entries(features, values):
            dense[terms, rows] = amounts
        return Design(dense.T)
    rows, terms, amounts = (np.concatenate(parts) for parts in zip(*_entries(features, values), strict=True))
    return Design(np.ones((size, 1)), sp.csr_matrix((amounts, (rows, terms - 1)), shape=(size, width - 1)))


def _entries(features: Sequence[Feature], values: Values) -> Iterator[tuple[Array, Array, Array]]:
    """The terms' nonzero entries, in batches of their rows, their terms and their amounts."""
    for feature, span in term_spans(features):
        if isinstance(feature, Codes):
            present = sp.coo_matrix(values[feature])
            yield present.row, span.start + present.col, present.data
            continue
        if isinstance(feature, Category):
            indices = np.where(values[feature] == UNKNOWN_LEVEL, feature.default_index, values[feature])
            rows = np.flatnonzero(indices)
            yield rows, span.start - 1 + indices[rows], np.ones(len(rows))
            continue
        missing = np.isnan(values[feature])
        filled = np.where(missing, feature.fill, values[feature])
        # A feature without an indicator has only the first of these.
        for term, amounts in zip(span, (filled, missing), strict=False):
            rows = np.flatnonzero(amounts)
            yield rows, np.full(len(rows), term), amounts[rows].astype(float, copy=False)
