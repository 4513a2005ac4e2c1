"""From everyone in the tables to the patients who were studied, as the boxes of a diagram."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from earl_spark.report.policies import arm_words
from earl_spark.results.summary import Summary
from earl_spark.results.suppression import known


@dataclass(frozen=True)
class Box:
    """Those who are `left` after a step, in all and by arm, and how many it `lost`. None is a count that is hidden."""

    step: str
    left: int | None
    by_arm: dict[str, int | None] = field(default_factory=dict)
    lost: int | None = None


def boxes(summary: Summary) -> list[Box]:
    """Of a shareable summary. A step that loses nobody is left out, and one that is hidden joins the next."""
    *steps, studied = _steps(summary)
    shown: list[Box] = []
    hidden: list[str] = []
    for box in [*steps, studied]:
        before = shown[-1].left if shown else None
        if box.left is None:
            hidden.append(box.step)
        elif box.left != before or hidden or box is studied:
            lost = None if before is None else before - box.left
            shown.append(replace(box, step="; ".join([*hidden, box.step]), lost=lost))
            hidden = []
    return shown


def _steps(summary: Summary) -> Iterator[Box]:
    data, condition = summary.data, summary.settings["filter"]
    for step in [] if summary.cohort is None else summary.cohort.attrition:
        is_hidden = None in step.counts.values()
        yield Box(step.step, None if is_hidden else sum(known(step.counts.values())), step.counts)
    if condition or summary.cohort is None:
        read = None if data.n_dropped is None else data.n + data.n_dropped
        yield Box(f"rows where {condition}" if condition else "rows in the table", read)
    if data.n_dropped != 0:
        yield Box("with no covariate missing", data.n)
    sizes = [] if summary.review is None else [arm.n for arm in summary.review.outcomes]
    by_arm = dict(zip(arm_words(summary).values(), sizes, strict=False))
    # A cohort's steps have the treated arm first.
    yield Box("studied", data.n, dict(reversed(by_arm.items())) if summary.cohort and not data.arms else by_arm)
