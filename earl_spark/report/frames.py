"""The report's tables as DataFrames of numbers, with NaN for what it hides. docs/report.md lists their columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd

from earl_spark.core.inference.intervals import Estimate
from earl_spark.report.attrition import boxes
from earl_spark.report.decisions import Decision, decisions_of
from earl_spark.report.methods import protocol
from earl_spark.report.points import points_of
from earl_spark.report.policies import alternatives, best_alike, gains_of, robustness_by_name, values_of
from earl_spark.report.words import group_name
from earl_spark.results.review import Moments, Review
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import Summary

Rows = Iterator[dict[str, object]]


def report_frames(summary: Summary) -> dict[str, pd.DataFrame]:
    """A table that would have no rows is left out."""
    shown = shareable(summary)
    tables: dict[str, Iterable[dict[str, object]]] = {"attrition": _attrition(shown), "values": _values(shown)}
    if (review := shown.review) is not None:
        tables |= {
            "table_one": _table_one(review, shown),
            "outcomes": _outcomes(review),
            "survival": _survival(review),
            "recommended": _recommended(review, shown),
            "report_by": _report_by(review, shown),
        }
    decisions = decisions_of(shown, summary)
    for name, rows_of in {
        "points": _points,
        "changes": _changes,
        "fifths": _fifths,
        "forms": _forms,
        "balance": _balance,
        "sensitivity": _sensitivity,
    }.items():
        tables[name] = [decision.key | row for decision in decisions for row in rows_of(decision)]
    tables |= {
        "subpopulations": _subpopulations(shown),
        "checks": ({"code": each.code, "status": each.status, "message": each.message} for each in shown.checks or []),
        "negative_controls": (
            {"outcome": each.outcome, "arm": each.arm} | _estimate("effect", each.ate)
            for each in shown.negative_controls or []
        ),
        "comparison": _comparison(shown),
        "methods": ({"part": part, "text": text} for part, text in protocol(shown).rows),
    }
    frames = {name: pd.DataFrame(list(rows)) for name, rows in tables.items()}
    return {name: frame for name, frame in frames.items() if len(frame)}


def _number(value: float | None) -> float:
    return np.nan if value is None else value


def _estimate(name: str, estimate: Estimate | None) -> dict[str, object]:
    parts = asdict(estimate or Estimate(np.nan, np.nan, np.nan, np.nan))
    return {name if part == "estimate" else f"{name}_{part}": value for part, value in parts.items()}


def _of_arm(by_arm: list[Moments] | None, index: int) -> Moments:
    return by_arm[index] if by_arm else Moments(n=None, mean=None)


def _attrition(summary: Summary) -> Rows:
    for box in boxes(summary):
        yield {"step": box.step, "n": _number(box.left), "lost": _number(box.lost)} | {
            f"n_{arm}": _number(rows) for arm, rows in box.by_arm.items()
        }


def _values(summary: Summary) -> Rows:
    evaluation = summary.delivered
    values, gains = values_of(evaluation), gains_of(evaluation)
    for policy, name in alternatives(evaluation, summary).items():
        yield {"strategy": name} | _estimate("value", values.get(policy)) | _estimate("gain", gains.get(policy))


def _table_one(review: Review, summary: Summary) -> Rows:
    for row in review.characteristics:
        for index, arm in enumerate(summary.data.labels):
            received, weighted = _of_arm(row.received, index), _of_arm(row.weighted, index)
            numbers = {
                "n": received.n,
                "mean": received.mean,
                "sd": received.sd,
                "weighted_mean": weighted.mean,
                "weighted_sd": weighted.sd,
                "difference": row.difference_before,
                "weighted_difference": row.difference_after,
            }
            yield {"covariate": row.covariate, "label": row.label, "arm": arm} | _numbers(numbers)


def _numbers(by_name: dict[str, float | None]) -> dict[str, object]:
    return {name: _number(value) for name, value in by_name.items()}


def _outcomes(review: Review) -> Rows:
    for arm in review.outcomes:
        figures = {"n": arm.n, "n_seen": arm.n_seen, "events": arm.events, "mean": arm.mean}
        yield {"arm": arm.arm} | _numbers(figures | ({"deaths": arm.deaths.n} if arm.deaths else {}))


def _survival(review: Review) -> Rows:
    for arm in review.outcomes:
        for point in arm.survival or []:
            competing = {} if point.competing is None else {"competing": point.competing}
            yield {"arm": arm.arm, "time": point.time, "event_free": point.event_free, **competing}


def _recommended(review: Review, summary: Summary) -> Rows:
    for row in review.characteristics:
        for index, arm in enumerate(summary.data.labels if row.recommended is not None else []):
            moments = _of_arm(row.recommended, index)
            numbers = _numbers({"n": moments.n, "mean": moments.mean, "sd": moments.sd})
            yield {"covariate": row.covariate, "label": row.label, "arm": arm} | numbers


def _report_by(review: Review, summary: Summary) -> Rows:
    for group in review.report_by:
        row = {"column": group.column, "label": group.label, "n": _number(group.n)}
        for index, arm in enumerate(summary.data.labels):
            row[f"got_{arm}"] = _number(_of_arm(group.received, index).mean)
            row[f"would_get_{arm}"] = _number(_of_arm(group.recommended, index).mean)
        yield row | _estimate("gain", group.gain) | _estimate("effect", group.effect)


def _points(decision: Decision) -> Rows:
    labels = decision.summary.data.arms
    names = ["points"] if labels is None else [f"points_{label}" for label in labels]
    rules = {"everyone else": decision} | {group_name(group): decision.within(group) for group in decision.exceptions}
    for subpopulation, rule in rules.items():
        points = points_of(rule.summary, rule.terms)
        key = {"subpopulation": subpopulation} if decision.exceptions else {}
        for row in [] if points is None else points.rows:
            numbers = {"step": row.step, "origin": row.origin, **dict(zip(names, row.points, strict=True))}
            yield key | {"term": row.term} | _numbers(numbers)


def _changes(decision: Decision) -> Rows:
    labels = decision.summary.data.labels
    for got, by_arm in zip(labels, (decision.summary.delivered.recommended_by_observed or {}).values(), strict=False):
        for would_get, rows in zip(labels, by_arm.values(), strict=True):
            yield {"got": got, "would_get": would_get, "n": rows}


def _fifths(decision: Decision) -> Rows:
    ranking = decision.summary.whole.evaluation.ranking
    for number, fifth in enumerate([] if ranking is None else ranking.fifths, 1):
        yield {"fifth": number, "share": _number(fifth.share)} | _estimate("benefit", fifth.benefit)


def _forms(decision: Decision) -> Rows:
    for form, gain in (decision.summary.whole.evaluation.forms or {}).items():
        yield {"form": form} | _estimate("gain", gain)


def _balance(decision: Decision) -> Rows:
    for term, gap in decision.summary.diagnostics.balance.items():
        yield {"term": term, "before": gap.before, "after": gap.after}


def _sensitivity(decision: Decision) -> Rows:
    summary = decision.summary
    for name, robustness in robustness_by_name(summary.delivered, summary).items():
        yield {"estimate": name} | _numbers(asdict(robustness))


def _subpopulations(summary: Summary) -> Rows:
    for group in summary.subpopulations:
        _, gain = best_alike(group.evaluation) or (None, None)
        numbers = _numbers({"n": group.n, "share_treated": group.evaluation.share_treated})
        yield (
            {"subpopulation": group_name(group), "verdict": group.evaluation.verdict}
            | numbers
            | _estimate("gain", gain)
        )


def _comparison(summary: Summary) -> Rows:
    for method in [] if summary.comparison is None else summary.comparison.methods:
        yield {"method": method.name} | _estimate("value", method.evaluation.aipw.value["rule"])
