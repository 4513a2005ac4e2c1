"""`check`: every problem with the settings and the data, and how the data were read. It fits nothing."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from earl_spark.config.settings import Settings
from earl_spark.data.columns import MIN_CELL
from earl_spark.data.features import Category
from earl_spark.data.roles import request_for
from earl_spark.engines.base import Request
from earl_spark.errors import InputError
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.learners import choose_learners
from earl_spark.workflows.pipeline import read
from earl_spark.workflows.run import Run, open_run

_LISTS = ("covariates", "rule_covariates", "by", "categorical", "trusted")


def check(settings: Settings) -> dict[str, Any]:
    found: dict[str, Any] = {"problems": [], "columns": [], "steps": [], "warnings": []}
    with open_run(None, settings.model_copy(update={"output": None})) as run:
        cohort = _read_around_problems(run, found["problems"])
        if cohort is not None:
            found |= {"columns": _columns(cohort, settings), "steps": _steps(run, cohort), "warnings": cohort.notes}
        if cohort is not None and not found["problems"]:
            try:
                choose_learners(settings, cohort.encoding, binary=not cohort.profile.outcome_not_binary)
            except InputError as error:
                found["problems"] += error.problems
    return found | {"engine": run.engine.name}


def _read_around_problems(run: Run, problems: list[str]) -> Cohort | None:
    """One bad covariate would hide what is wrong with the rest, so it is set aside and the cohort is read again."""
    while True:
        try:
            return read(run)
        except InputError as error:
            problems += [problem for problem in error.problems if problem not in problems]
            subjects = {found[2] for own in error.problems if (found := re.search(r"""(['"])(.*?)\1""", own))}
        lists = {key: getattr(run.settings, key) for key in _LISTS if getattr(run.settings, key)}
        kept = {key: tuple(name for name in names if name not in subjects) for key, names in lists.items()}
        if kept == lists or not kept["covariates"]:
            return None
        run = replace(run, settings=run.settings.model_copy(update=kept))


def _columns(cohort: Cohort, settings: Settings) -> list[dict[str, Any]]:
    profile, roles, named = cohort.profile, cohort.encoding.roles, request_for(settings).columns
    features, columns = {own.name: own for own in cohort.encoding.features}, []
    for name in (name for name in roles.kinds if name not in roles.flags):
        missing, read_as = None, "ids" if name == roles.id else "part of a predicate"
        if name in profile.labels:
            tally, feature = profile.labels[name].counts, features.get(name)
            common = [repr(level) for level, rows in tally.most_common() if level is not None and rows >= MIN_CELL]
            missing = tally[None]
            read_as = f"{len(tally) - (None in tally):,} labels: {', '.join(common[:4])}{', …' * (len(common) > 4)}"
            read_as += "; the rare ones pooled" * (isinstance(feature, Category) and feature.other)
        elif name in profile.numbers:
            spread = profile.numbers[name]
            missing = spread.missing
            read_as = "numbers" + f", mean {spread.mean:.5g}" * (spread.count >= MIN_CELL)
        used = [setting for setting, names in named.items() if name in names]
        columns.append(
            {"name": name, "used_as": used, "holds": roles.kinds[name], "read_as": read_as, "missing": missing}
        )
    return columns


def _steps(run: Run, cohort: Cohort) -> list[dict[str, Any]]:
    profile, settings, steps = cohort.profile, run.settings, {}
    steps["in the source"] = profile.rows + profile.dropped
    if settings.filter:
        whole = run.engine.open(run.data, Request({"treatment": [settings.treatment]}, frozenset([settings.treatment])))
        steps = {"in the source": whole.blocks.sum(len), "after the filter": profile.rows + profile.dropped}
    if settings.missing == "drop":
        steps["after missing: drop"] = profile.rows
    if lost := profile.no_outcome.counts.total():
        steps["with the outcome seen (the rest are reweighted)"] = profile.rows - lost
    steps["treated"] = profile.labels[settings.treatment].counts[cohort.encoding.treated]
    return [{"step": step, "rows": rows} for step, rows in steps.items()]
