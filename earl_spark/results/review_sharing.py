"""What may leave the lake of a review. Its tables have the same patients, so each hides what those before it hide."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from earl_spark.data.counts import MIN_REPORTABLE_COUNT, is_small
from earl_spark.data.subgroups import MISSING_LABEL
from earl_spark.results.groups import Estimates, Evaluation
from earl_spark.results.review import ArmDeaths, ArmOutcome, Characteristic, Moments, Review, Subgroup, SurvivalPoint
from earl_spark.results.summary import Summary
from earl_spark.results.suppression import any_small, hidden_rows, known


@dataclass(frozen=True)
class Margins:
    """What the rest of a summary shows: the rows that `received` each arm, would be `recommended` it, and have no
    outcome. Of the columns in `hidden`, the subpopulations hide a count."""

    received: list[int]
    recommended: list[int]
    unseen_outcomes: int
    hidden: Collection[str]


def shareable_review(review: Review, margins: Margins) -> Review:
    characteristics: list[Characteristic] = []
    for _, of_covariate in groupby(review.characteristics, key=lambda each: each.covariate):
        characteristics += _of_covariate(list(of_covariate), margins)
    subgroups: list[Subgroup] = []
    for column, of_column in groupby(review.report_by, key=lambda each: each.column):
        listed = [each for each in characteristics if each.covariate == column]
        subgroups += _of_column(list(of_column), listed, margins)
    is_nearly_all = is_small(sum(margins.received) - (review.n_compared or 0))
    return replace(
        review,
        outcomes=_outcomes(review.outcomes, margins),
        n_compared=None if is_nearly_all else review.n_compared,
        characteristics=characteristics,
        report_by=subgroups,
    )


def without_crude_risks(shown: Summary, review: Review) -> Summary:
    """With the arms' sizes, the risk as observed and its difference between the arms would give their events."""
    if review.outcome_kind != "risk" or not any(any_small(_with_and_without_event(arm)) for arm in review.outcomes):
        return shown
    events = sum(known(arm.events for arm in review.outcomes))
    hide = partial(_without_crude_risk, hides_total=any_small([events, shown.data.n - events]))
    shown = replace(shown, groups=[replace(group, evaluation=hide(group.evaluation)) for group in shown.groups])
    if shown.learned is None or shown.combined is None:
        return shown
    return replace(shown, learned=replace(shown.learned, combined=hide(shown.combined)))


def _without_crude_risk(evaluation: Evaluation, hides_total: bool) -> Evaluation:
    evaluation = replace(evaluation, crude_difference=None)
    if not hides_total:
        return evaluation
    aipw, ipw = _without_observed(evaluation.aipw), _without_observed(evaluation.ipw)
    return replace(evaluation, aipw=aipw, ipw=ipw, treating_alike=None)


def _without_observed(estimates: Estimates) -> Estimates:
    value, gain = (
        {policy: None if policy == "observed" else each for policy, each in by_policy.items()}
        for by_policy in (estimates.value, estimates.gain)
    )
    return replace(estimates, value=value, gain=gain)


def _with_and_without_event(arm: ArmOutcome) -> list[int]:
    return [arm.events or 0, (arm.n or 0) - (arm.events or 0)]


def _seen_and_not(arm: ArmOutcome) -> list[int]:
    size, seen, events = known([arm.n, arm.n_seen, arm.events])
    return [seen, seen - events, size - seen]


def _beside_deaths(arm: ArmOutcome) -> list[int]:
    """The deaths, and what could be worked out from them. They may be among the events, or apart from them."""
    size, events, deaths = known([arm.n, arm.events, arm.deaths.n if arm.deaths else None])
    return [deaths, size - deaths, abs(events - deaths), abs(size - events - deaths)]


def _counts(by_arm: Iterable[Moments] | None) -> list[int]:
    return known(moments.n for moments in by_arm or [])


def _of_covariate(rows: list[Characteristic], margins: Margins) -> list[Characteristic]:
    everything = range(len(rows))
    is_hidden_elsewhere = rows[0].covariate in margins.hidden
    of_received = _hidden(
        rows, [row.received for row in rows], margins.received, everything if is_hidden_elsewhere else ()
    )
    of_recommended = _hidden(rows, [row.recommended for row in rows], margins.recommended, of_received)
    shown = []
    for index, row in enumerate(rows):
        if index in of_received:
            row = replace(row, received=None, weighted=None, difference_before=None, difference_after=None)
        received = _without_counts(row.received) if row.kind == "mean" else row.received
        recommended = _without_counts(row.recommended) if row.kind == "mean" else row.recommended
        if index in of_recommended and recommended is not None:
            # An empty list tells a row that is hidden from one that the rule may not use.
            recommended = []
        shown.append(replace(row, received=received, weighted=_without_counts(row.weighted), recommended=recommended))
    return shown


def _hidden(
    rows: list[Characteristic], moments: list[list[Moments] | None], sizes: list[int], also: Iterable[int]
) -> set[int]:
    if any_small(sizes):
        return set(range(len(rows)))
    table = [_counts(by_arm) or [0 for _ in sizes] for by_arm in moments]
    if rows[0].kind == "label":
        return hidden_rows(table, also)
    hidden = set(also)
    for index, (row, counts) in enumerate(zip(rows, table, strict=True)):
        without = [size - count for size, count in zip(sizes, counts, strict=True)]
        if any_small(counts) or (row.kind == "flag" and any_small(without)):
            hidden.add(index)
    return hidden


def _without_counts(by_arm: list[Moments] | None) -> list[Moments] | None:
    """Such counts are only there to tell what to hide. Beside the others, they could give a small one away."""
    return by_arm and [replace(moments, n=None) for moments in by_arm]


def _of_column(groups: list[Subgroup], listed: list[Characteristic], margins: Margins) -> list[Subgroup]:
    """`listed` is what the characteristics show of the same column."""
    table = [[*_counts(group.received), *_counts(group.recommended)] for group in groups]
    hidden_labels = {each.label for each in listed if each.received is None or each.recommended == []}
    also = {index for index, group in enumerate(groups) if group.label in hidden_labels}
    if groups[0].is_band:
        # The characteristics may show the rows with no number, which come last, so those cannot cover for a band.
        also |= hidden_rows([row for row, group in zip(table, groups, strict=True) if group.label != MISSING_LABEL])
    hidden = hidden_rows(table, also)
    if groups[0].column in margins.hidden or any_small([*margins.received, *margins.recommended]):
        hidden = set(range(len(groups)))
    return [
        replace(group, n=None, received=None, recommended=None) if index in hidden else group
        for index, group in enumerate(groups)
        if (group.n or 0) >= MIN_REPORTABLE_COUNT
    ]


def _outcomes(arms: list[ArmOutcome], margins: Margins) -> list[ArmOutcome]:
    by_size = hidden_rows([[size] for size in margins.received])
    hidden = hidden_rows([_with_and_without_event(arm) for arm in arms], by_size)
    seen_without_event = sum(_with_and_without_event(arm)[1] for arm in arms) - margins.unseen_outcomes
    if is_small(seen_without_event):
        hidden = set(range(len(arms)))
    hides_seen = any(arm.n_seen is not None and any_small(_seen_and_not(arm)) for arm in arms)
    without_deaths = hidden_rows([_beside_deaths(arm) for arm in arms], by_size)
    if is_small(seen_without_event - sum(known(arm.deaths.n for arm in arms if arm.deaths))):
        without_deaths = set(range(len(arms)))
    shown = []
    for index, arm in enumerate(arms):
        if arm.deaths is not None and index in without_deaths:
            points = arm.survival and [replace(point, competing=None) for point in arm.survival]
            arm = replace(arm, deaths=ArmDeaths(n=None, weighted_risk=None), survival=points)
        if hides_seen:
            # A risk and its events would give the number that it is of.
            arm = replace(arm, n_seen=None, mean=arm.mean if arm.events is None else None)
        if index in hidden:
            arm = replace(arm, events=None, mean=None, survival=None)
        if index in by_size:
            arm = replace(arm, n=None, n_seen=None)
        shown.append(replace(arm, survival=arm.survival and _thinned(arm.survival)))
    return shown


def _thinned(points: list[SurvivalPoint]) -> list[SurvivalPoint]:
    """A curve's step tells its events. So between the points that stay, and after the last, there are none or many."""
    kept: list[SurvivalPoint] = []
    for point in points:
        before, now, last = _so_far(kept[-1]) if kept else [0, 0], _so_far(point), _so_far(points[-1])
        steps = [later - earlier for earlier, later in zip(before + now, now + last, strict=True)]
        if point.left >= MIN_REPORTABLE_COUNT and not any_small(steps):
            kept.append(point)
    return kept


def _so_far(point: SurvivalPoint) -> list[int]:
    """The events that the point's curves show."""
    return known([point.events, None if point.competing is None else point.competing_events])
