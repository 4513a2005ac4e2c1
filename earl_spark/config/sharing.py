"""A run's settings as they are stored, tracked and reported."""

from __future__ import annotations

from typing import Any

from earl_spark.config.describing import learner_text, with_lists, without_ids
from earl_spark.config.settings import Settings

_DESCRIBED_IF_SET = """
    cluster followed negative_controls waive resume missing_values arms stages report_by outcome_unit outcome_name death
    death_time calendar_time biased_design
"""


def shareable(settings: Settings) -> dict[str, Any]:
    """The settings as JSON that may be shared. Reader options are left out, because they may hold passwords."""
    left_out = dict.fromkeys(["cohort", "mlflow", "code_names", "code_categories"], True)
    described = settings.model_dump(exclude={"source": {"options"}, **left_out})
    if settings.cohort is not None:
        described["cohort"] = settings.cohort.describe()
    if settings.stages:
        described["stages"] = [_shareable_stage(settings, index) for index in range(len(settings.stages))]
    described["filter"] = without_ids(settings.filter, settings.id)
    if settings.source is not None:
        described["source"]["sql"] = without_ids(settings.source.sql, settings.id)
    for name in ("propensity", "outcome_model"):
        nuisance = described[name]
        if not isinstance(nuisance["learner"], str):
            nuisance["learner"] = learner_text(nuisance["learner"])
        nuisance["params"] = {key: repr(value) for key, value in nuisance["params"].items()}
    # Newer settings are left out at their defaults, so that the fingerprints of earlier retrainings still match.
    rules = (settings.rule, *settings.compare)
    for rule, dumped in zip(rules, (described["rule"], *described["compare"]), strict=True):
        for name in rule.undescribed:
            del dumped[name]
    for name in _DESCRIBED_IF_SET.split():
        if not described[name]:
            del described[name]
    for name in ("event_label", "competing_labels"):
        if described[name] is None:
            del described[name]
    if settings.scratch_access == "auto":
        del described["scratch_access"]
    if settings.outcome_model.objective == "fit":
        del described["outcome_model"]["objective"]
    return {name: with_lists(value) for name, value in described.items()}


def _shareable_stage(settings: Settings, index: int) -> dict[str, object]:
    """Only what the stage gives."""
    stage = settings.stages[index]
    described = stage.model_dump(include=stage.model_fields_set)
    of_run = shareable(settings.of_stage(index))
    return described | {name: of_run[name] for name in ("propensity", "outcome_model", "rule") if name in described}
