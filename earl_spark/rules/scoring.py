"""Scores rows in this process, and holds what scoring on Spark shares with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.inference.value import FREE, eligible
from earl_spark.data.columns import NUMERIC, Kind, Level, as_labels, as_numbers, codes_of, folded, kind_of, respell
from earl_spark.data.eligibility import FORCED, REASONS, Reason, limits, with_usual_care
from earl_spark.data.features import Category, Feature, Number
from earl_spark.data.names import find_columns, respelled
from earl_spark.data.records import combinations
from earl_spark.engines.base import Request
from earl_spark.errors import InputError, refuse
from earl_spark.io.tables import pandas_columns
from earl_spark.rules.rule import Rule, all_features, coefficient_tables


class Scores(NamedTuple):
    """`surprises` counts each feature's rows with no term of their own, then fallbacks, then unknown eligibility."""

    treats: Array
    added: dict[str, Array]
    surprises: Array


def added_columns(rule: Rule) -> list[str]:
    return [
        "score",
        "recommended",
        *["fallback"] * bool(rule.by),
        *["reason"] * bool(rule.conditions or rule.usual_care),
    ]


def scoring_request(rule: Rule) -> Request:
    numbers = {own.name for own in all_features(rule) if isinstance(own, Number)}
    numbers |= {name for own in rule.conditions for name in own.numbers}
    return Request({"the rule": rule.columns}, frozenset(rule.columns) - numbers, frozenset(numbers))


def renames(rule: Rule, columns: Sequence[Any]) -> dict[Any, str]:
    """New names for the input's columns that the output would shadow. Spark ignores letter case."""
    taken, renamed = {str(name).casefold() for name in columns}, {}
    for name in columns:
        if str(name).casefold() in added_columns(rule):
            renamed[name] = f"{name}_input"
            while renamed[name].casefold() in taken:
                renamed[name] += "_"
    return renamed


def rename_notes(rule: Rule, columns: Sequence[Any]) -> list[str]:
    return [f"The input's column {old!r} is kept as {new!r}." for old, new in renames(rule, columns).items()]


def column_places(rule: Rule, present: Sequence[str]) -> dict[str, int]:
    present = respelled(present, rule.columns)
    return {name: present.index(name) for name in find_columns({"the rule": rule.columns}, present)}


def check_kinds(rule: Rule, kinds: Mapping[str, Kind]) -> None:
    numbers = {feature.name for feature in all_features(rule) if isinstance(feature, Number)}
    misread = [
        f"The rule reads column {name!r} as {'numbers' if name in numbers else 'labels'}, but here it holds "
        f"{kinds[name]} values. Convert it."
        for name in rule.columns
        if kinds[name] == "other" or (name in numbers and kinds[name] not in NUMERIC)
    ]
    refuse(misread + [problem for condition in rule.conditions for problem in condition.misfits(kinds)])


def group_places(rule: Rule, kinds: Mapping[str, Kind]) -> dict[tuple[Level, ...], int]:
    """Each subpopulation's row in `coefficient_tables`, keyed by its folded spelling in columns of these kinds."""
    keys, spellings = list(rule.groups)[1:], []
    for place, name in enumerate(rule.by):
        levels = list(dict.fromkeys(key[place] for key in keys))
        spellings.append({levels[at]: spelled for spelled, at in respell(levels, kinds[name], name).items()})
    return {
        tuple(spelled[level] for spelled, level in zip(spellings, key, strict=True)): row
        for row, key in enumerate(keys, 1)
        if all(level in spelled for spelled, level in zip(spellings, key, strict=True))
    }


def infinite_message(name: str) -> str:
    return f"Column {name!r} holds infinite values, which cannot be scored. Correct them, or make them null."


def surprise_notes(
    rule: Rule, surprises: Sequence[int] | Array, count: Callable[[int], str] = "{:,}".format
) -> list[str]:
    *features, fallbacks, unknown = surprises
    notes = []
    for feature, rows in zip(all_features(rule), features, strict=True):
        if rows and isinstance(feature, Number):
            notes.append(
                f"Column {feature.name!r} is missing in {count(rows)} rows, and never was in training. "
                "They got its mean."
            )
        elif rows and isinstance(feature, Category) and feature.levels:
            stand_in = "the pooled rare labels" if feature.other else f"the commonest label, {feature.levels[0]!r}"
            notes.append(
                f"Column {feature.name!r} has a rare or new label in {count(rows)} rows, scored as {stand_in}."
            )
    if fallbacks:
        notes.append(
            f"{count(fallbacks)} rows are in a subpopulation with no rule of its own. They got the whole population's."
        )
    return notes + [unknown_eligibility(count(unknown))] * bool(unknown)


def unknown_eligibility(rows: str) -> str:
    return (
        f"never_treat is unknown in {rows} rows, where a value is missing, so they do not get the treatment. "
        "To decide otherwise, use COALESCE or IS NULL in it."
    )


def score_columns(rule: Rule, columns: Mapping[str, Any], size: int) -> Scores:
    """`columns` are the rule's, as Arrow columns."""
    kinds = {name: kind_of(own.type) if own.null_count < size else "empty" for name, own in columns.items()}
    check_kinds(rule, kinds)
    group = np.zeros(size, int)
    if rule.by:
        place, found = combinations([codes_of(as_labels(columns[name])) for name in rule.by])
        known = group_places(rule, kinds)
        group = np.array([known.get(tuple(map(folded, key)), 0) for key in found], int)[place]

    values = {own: _read(own, columns[own.name], kinds[own.name]) for own in all_features(rule)}
    linear, curved = coefficient_tables(rule)
    score = _linear(rule.features, values, linear, group)
    if rule.curve is not None:
        terms = np.column_stack([_terms(own, values[own]) for own in rule.features])
        for own, rows in positions(group):
            score[rows] += rule.curve.scores(terms[rows], curved[own])
    reason = limits(rule.conditions, columns.__getitem__, size)
    if (usual := rule.usual_care) is not None:
        log_odds = _linear(usual.features, values, np.array([usual.coefficients]), np.zeros(size, int))
        reason = with_usual_care(reason, log_odds, usual.bound)

    treats, fallback = eligible(score >= 0, FORCED[reason]), (group == 0) & bool(rule.by)
    added = {
        "score": np.where(FORCED[reason] == FREE, score, np.nan),
        "recommended": np.array([rule.control, rule.treated], object if isinstance(rule.treated, str) else None)[
            treats * 1
        ],
        "fallback": fallback,
        "reason": np.array(REASONS, object)[reason],
    }
    odd = [
        np.isnan(read) & (not own.indicator) if isinstance(own, Number) else read < 0 for own, read in values.items()
    ]
    surprises = np.array([np.count_nonzero(rows) for rows in (*odd, fallback, reason == Reason.NEVER_TREAT_UNKNOWN)])
    return Scores(treats, {name: added[name] for name in added_columns(rule)}, surprises)


def _read(feature: Feature, column: Any, kind: Kind) -> Array:
    """A number's values, or the places of a category's labels."""
    if isinstance(feature, Category):
        codes, levels = codes_of(as_labels(column))
        return feature.places(levels, kind)[codes]
    values = np.full(len(column), np.nan) if kind == "empty" else as_numbers(column)
    if np.isinf(values).any():
        raise InputError(infinite_message(feature.name))
    return values


def _terms(feature: Feature, values: Array) -> Array:
    if isinstance(feature, Category):
        return np.where(values < 0, feature.unknown_place, values)[:, None] == np.arange(1, len(feature.terms) + 1)
    return np.column_stack([np.where(np.isnan(values), feature.fill, values), np.isnan(values)][: len(feature.terms)])


def _linear(features: Sequence[Feature], values: Mapping[Feature, Array], coef: Array, group: Array) -> Array:
    score, term = coef[group, 0], 1
    for feature in features:
        own, read, term = coef[:, term : term + len(feature.terms)], values[feature], term + len(feature.terms)
        if isinstance(feature, Number):
            score += (own[group] * _terms(feature, read)).sum(axis=1)
        else:
            score += np.pad(own, ((0, 0), (1, 0)))[group, np.where(read < 0, feature.unknown_place, read)]
    return score


def score_pandas(rule: Rule, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    columns = pandas_columns(frame, column_places(rule, [str(name) for name in frame.columns]))
    scores = score_columns(rule, columns, len(frame))
    scored = frame.rename(columns=renames(rule, list(frame.columns))).assign(**scores.added)
    return scored, rename_notes(rule, list(frame.columns)) + surprise_notes(rule, scores.surprises)
