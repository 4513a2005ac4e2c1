"""Tells notes from warnings. A warning asks the user to do something, and a note only says what the run did."""

from __future__ import annotations

from collections.abc import Iterable

from earl_spark.errors import Problem

# These tell how a run dealt with what most real tables have. The result is right as it stands.
_NOTE_CODES = frozenset(
    [
        "clipped",
        "codes_screened",
        "constant",
        "fallback",
        "few_clusters",
        "imputed",
        "labels_merged",
        "many_labels",
        "maybe_in_sample",
        "method_left_out",
        "no_deaths",
        "one_sided_groups",
        "one_treatment_labels",
        "outcomes_reweighted",
        "rare_codes",
        "rare_labels",
        "sampled",
        "screened",
    ]
)


def warnings_and_notes(problems: Iterable[Problem]) -> tuple[list[Problem], list[Problem]]:
    warnings: list[Problem] = []
    notes: list[Problem] = []
    for problem in problems:
        (notes if problem.code in _NOTE_CODES else warnings).append(problem)
    return warnings, notes
