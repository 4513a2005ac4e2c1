"""Scores rows in this process, and holds what scoring on Spark shares with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from earl_spark.core.design import Array
from earl_spark.data.columns import NUMERIC, Kind, Level, as_labels, as_numbers, codes_of, kind_of, respell
from earl_spark.data.features import Category, Number
from earl_spark.data.records import combinations
from earl_spark.data.roles import find_columns
from earl_spark.data.tables import from_pandas
from earl_spark.errors import InputError, refuse
from earl_spark.rule import Rule, coefficient_table


def added_columns(rule: Rule) -> list[str]:
    return ["score", "recommended", *["fallback"] * bool(rule.by)]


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


def check_kinds(rule: Rule, kinds: Mapping[str, Kind]) -> None:
    numbers = {feature.name for feature in rule.features if isinstance(feature, Number)}
    refuse(
        [
            f"The rule reads column {name!r} as {'numbers' if name in numbers else 'labels'}, but here it holds "
            f"{kinds[name]} values. Convert it."
            for name in rule.columns
            if kinds[name] == "other" or (name in numbers and kinds[name] not in NUMERIC)
        ]
    )


def group_places(rule: Rule, kinds: Mapping[str, Kind]) -> dict[tuple[Level, ...], int]:
    """Each subpopulation's row in `coefficient_table`, keyed by its spelling in columns of these kinds."""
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


def surprise_notes(rule: Rule, surprises: Sequence[int], fallbacks: int) -> list[str]:
    """`surprises` counts, for each feature, the rows with a value that has no term of its own."""
    notes = []
    for feature, rows in zip(rule.features, surprises, strict=True):
        if rows and isinstance(feature, Number):
            notes.append(
                f"Column {feature.name!r} is missing in {rows:,} rows, and never was in training. They got its mean."
            )
        elif rows and isinstance(feature, Category) and feature.levels:
            stand_in = "the pooled rare labels" if feature.other else f"the commonest label, {feature.levels[0]!r}"
            notes.append(f"Column {feature.name!r} has a rare or new label in {rows:,} rows, scored as {stand_in}.")
    if fallbacks:
        notes.append(
            f"{fallbacks:,} rows are in a subpopulation with no rule of its own. They got the whole population's."
        )
    return notes


def score_columns(rule: Rule, read: Callable[[str], Any], size: int) -> tuple[dict[str, Array], list[str]]:
    """The added columns, and notes for the user. `read` gives an Arrow column by name."""
    columns = {name: read(name) for name in rule.columns}
    kinds = {name: kind_of(column.type) if column.null_count < size else "empty" for name, column in columns.items()}
    check_kinds(rule, kinds)
    group = np.zeros(size, int)
    if rule.by:
        place, found = combinations([codes_of(as_labels(columns[name])) for name in rule.by])
        known = group_places(rule, kinds)
        group = np.array([known.get(key, 0) for key in found], int)[place]

    coef, term, surprises = coefficient_table(rule), 1, []
    score = coef[group, 0]
    for feature in rule.features:
        own, term = coef[:, term : term + len(feature.terms)], term + len(feature.terms)
        if isinstance(feature, Number):
            values = as_numbers(columns[feature.name])
            if np.isinf(values).any():
                raise InputError(infinite_message(feature.name))
            missing = np.isnan(values)
            score += own[group, 0] * np.where(missing, feature.fill, values)
            if feature.indicator:
                score += own[group, 1] * missing
            surprises.append(0 if feature.indicator else int(missing.sum()))
        else:
            codes, levels = codes_of(as_labels(columns[feature.name]))
            places = feature.places(levels, kinds[feature.name])[codes]
            score += np.pad(own, ((0, 0), (1, 0)))[group, np.where(places < 0, feature.unknown_place, places)]
            surprises.append(int((places < 0).sum()))

    fallback = (group == 0) & bool(rule.by)
    labels = np.array([rule.control, rule.treated], object if isinstance(rule.treated, str) else None)
    added = dict(zip(added_columns(rule), (score, labels[(score >= 0).astype(int)], fallback), strict=False))
    return added, surprise_notes(rule, surprises, int(fallback.sum()))


def score_pandas(rule: Rule, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    present = [str(name) for name in frame.columns]
    find_columns({"the rule": rule.columns}, present)
    added, notes = score_columns(rule, lambda name: from_pandas(name, frame.iloc[:, present.index(name)]), len(frame))
    scored = frame.rename(columns=renames(rule, list(frame.columns))).assign(**added)
    return scored, rename_notes(rule, list(frame.columns)) + notes
