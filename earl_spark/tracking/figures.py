"""The metrics, parameters and tags of a shareable summary.

Keys are the summary's own, joined by dots. The user's text, which MLflow may refuse in a key, stays in the values.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from earl_spark.report.words import group_name, verdict
from earl_spark.results.groups import Group
from earl_spark.results.record import to_dict
from earl_spark.results.summary import Summary

# These are keyed by the user's columns and labels.
_KEYED_BY_USER = ("group", "coefficients", "p_values", "importance", "tree", "balance", "drift")


@dataclass(frozen=True)
class Figures:
    """A metric is a list of values, one for each step."""

    metrics: dict[str, list[float]]
    params: dict[str, object] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


def run_figures(summary: Summary) -> Figures:
    numbers = _numbers(to_dict(summary.diagnostics)) | {"n": float(summary.data.n)}
    if summary.data.events is not None:
        numbers |= _numbers({"n_events": summary.data.events.n_events, "n_censored": summary.data.events.n_censored})
    if summary.diagnostics.balance:
        numbers |= _numbers({"largest_imbalance": to_dict(summary.diagnostics.largest_imbalance)})
    if summary.combined is not None:
        numbers |= _numbers({"combined": to_dict(summary.combined)})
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
    return Figures(metrics, _params(summary.settings), tags)


def _params(settings: Mapping[str, object]) -> dict[str, object]:
    """Below its own keys, a cohort is keyed by the user's arms and domains."""
    params = _flat(settings, leaves=("params", "cohort"))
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
        | _numbers(to_dict(group))
        for group in groups
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _verdict_tags(group: Group, summary: Summary) -> dict[str, str]:
    """A sentence for people, and a code to search by."""
    tags = {"verdict": verdict(group.evaluation, summary)}
    if group.evaluation.verdict is not None:
        tags["verdict_code"] = group.evaluation.verdict
    if group.training is not None and group.training.rule.form is not None:
        tags["form"] = group.training.rule.form
    return tags


def _is_fallback(group: Group) -> bool:
    return group.training is not None and group.training.fallback


def _group_metrics(group: Group) -> dict[str, list[float]]:
    """A step of the `tuning.` metrics is one candidate."""
    metrics = {name: [value] for name, value in _numbers(to_dict(group)).items()}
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
