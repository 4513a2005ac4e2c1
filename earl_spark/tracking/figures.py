"""The metrics, parameters and tags of a shareable summary.

Keys are the summary's own, joined by dots. The user's text, which MLflow may refuse in a key, stays in the values.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from earl_spark.report.policies import sequence_words
from earl_spark.report.words import group_name, verdict
from earl_spark.results.diagnostics import Diagnostics
from earl_spark.results.groups import Evaluation, Group
from earl_spark.results.record import to_dict
from earl_spark.results.summary import Summary

T = TypeVar("T")

# These are keyed by the user's columns and labels.
_KEYED_BY_USER = ("group", "coefficients", "p_values", "arm_coefficients", "importance", "tree", "balance", "drift")


@dataclass(frozen=True)
class Figures:
    """A metric is a list of values, one for each step."""

    metrics: dict[str, list[float]]
    params: dict[str, object] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


def run_figures(summary: Summary) -> Figures:
    numbers = _diagnostic_numbers(summary.diagnostics) | {"n": float(summary.data.n)}
    if summary.data.events is not None:
        numbers |= _numbers({"n_events": summary.data.events.n_events, "n_censored": summary.data.events.n_censored})
    if summary.combined is not None:
        numbers |= _prefixed("combined", _evaluation_numbers(summary.combined, summary.combined))
    tags = {
        "engine": summary.engine,
        "data_fingerprint": summary.data.fingerprint,
        "run_dir": summary.run_dir or "",
        "warnings": "\n".join(warning.message for warning in summary.warnings),
    }
    if summary.source_version is not None:
        tags["source_version"] = str(summary.source_version)
    if summary.checks is not None:
        tags["failed_checks"] = ", ".join(summary.failed_checks) or "none"
        tags |= {f"check.{check.code}": "waived" if check.waived else check.status for check in summary.checks}
    if summary.retrain is not None:
        tags["decision"] = summary.retrain.decision
        tags["reasons"] = "\n".join(summary.retrain.reasons)
        if summary.retrain.against is not None:
            numbers |= _numbers({"retrain": to_dict(summary.retrain.against)})
    metrics = {name: [value] for name, value in numbers.items()}
    if summary.groups:
        metrics |= _group_metrics(summary.whole)
        tags |= _verdict_tags(summary.whole, summary)
    for stage in (summary.stages or []) if summary.has_several_stages else ():
        of_stage = _diagnostic_numbers(stage.diagnostics) | _numbers({"followers": stage.followers})
        by_name = {name: [value] for name, value in of_stage.items()} | _group_metrics(stage.groups[0])
        metrics |= _prefixed(f"stages.{stage.stage}", by_name)
    return Figures(metrics, _params(summary.settings), tags)


def _diagnostic_numbers(diagnostics: Diagnostics) -> dict[str, float]:
    content = to_dict(diagnostics)
    if diagnostics.balance:
        content["largest_imbalance"] = to_dict(diagnostics.largest_imbalance)
    if diagnostics.arms is None:
        return _numbers(content)
    del content["effective_sample_size"]
    numbers = _numbers(content)
    for position, view in enumerate(diagnostics.arms, 1):
        numbers |= _prefixed(f"arms.{position}", _diagnostic_numbers(view.diagnostics))
    return numbers


def _evaluation_numbers(record: Group | Evaluation, evaluation: Evaluation) -> dict[str, float]:
    """Of a `record` that holds this evaluation. Arms and sequences are told by their order, from 1."""
    content = to_dict(record)
    for label in ("best_arm", "gives_only"):
        content.pop(label, None)
    content.get("treating_alike", {}).pop("arm", None)
    if evaluation.has_several_arms:
        del content["recommended_by_observed"]
    for name in ("arms", "sequences"):
        content[name] = {str(at): each | {"arm": None} for at, each in enumerate(content.get(name, []), 1)}
    return _numbers(content)


def _prefixed(prefix: str, by_name: Mapping[str, T]) -> dict[str, T]:
    return {f"{prefix}.{name}": value for name, value in by_name.items()}


def _params(settings: Mapping[str, object]) -> dict[str, object]:
    """Below its own keys, a cohort is keyed by the user's arms and domains. So is a setting by arm."""
    params = _flat(settings, leaves=("params", "cohort", "treatment_cost", "never_treat", "constant", "column"))
    if isinstance(cohort := params.pop("cohort", None), dict):
        params |= {f"cohort.{name}": value for name, value in cohort.items()}
    return {name: value for name, value in params.items() if value is not None}


def subpopulation_figures(group: Group, summary: Summary) -> Figures:
    tags = _verdict_tags(group, summary) | {"fallback": str(_is_fallback(group)).lower()}
    return Figures(_group_metrics(group), params={"group": group_name(group)}, tags=tags)


def subpopulation_table(groups: list[Group]) -> dict[str, list[object]]:
    """By column, with a row for each subpopulation."""
    rows: list[dict[str, object]] = [
        {"group": group_name(group), "fallback": _is_fallback(group), "verdict": group.evaluation.verdict}
        | _evaluation_numbers(group, group.evaluation)
        for group in groups
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _verdict_tags(group: Group, summary: Summary) -> dict[str, str]:
    """A sentence for people, and a code to search by."""
    tags = {"verdict": verdict(group.evaluation, summary)}
    if group.evaluation.verdict is not None:
        tags["verdict_code"] = group.evaluation.verdict
    if group.evaluation.best_arm is not None:
        tags["best_arm"] = str(group.evaluation.best_arm)
    tags |= {f"arms.{at}": str(arm.arm) for at, arm in enumerate(group.evaluation.arms or [], 1)}
    for at, fixed in enumerate(group.evaluation.sequences or [], 1):
        tags[f"sequences.{at}"] = sequence_words(fixed.sequence, summary)
    if group.training is not None and group.training.rule.form is not None:
        tags["form"] = group.training.rule.form
    return tags


def _is_fallback(group: Group) -> bool:
    return group.training is not None and group.training.fallback


def _group_metrics(group: Group) -> dict[str, list[float]]:
    """A step of the `tuning.` metrics is one candidate."""
    metrics = {name: [value] for name, value in _evaluation_numbers(group, group.evaluation).items()}
    if group.tuning is not None:
        metrics |= {f"tuning.{name}": values for name, values in to_dict(group.tuning).items()}
    return metrics


def _numbers(tree: Mapping[str, object]) -> dict[str, float]:
    flat = _flat(tree, leaves=_KEYED_BY_USER)
    return {name: float(value) for name, value in flat.items() if isinstance(value, int | float)}


def _flat(tree: Mapping[str, object], leaves: tuple[str, ...], prefix: str = "") -> dict[str, object]:
    """The dicts under the keys `leaves` are left whole."""
    flat: dict[str, object] = {}
    for key, value in tree.items():
        if isinstance(value, dict) and key not in leaves:
            flat |= _flat(value, leaves, prefix=f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat
