"""What may leave the lake: the fields marked Shared, less any count from 1 to 10 and what would give one away."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from earl_spark.data.counts import MIN_REPORTABLE_COUNT, is_small
from earl_spark.results.cohorts import CohortStep
from earl_spark.results.commands import Comparison, Retraining
from earl_spark.results.diagnostics import Data, Diagnostics, Overlap
from earl_spark.results.groups import ArmValue, Evaluation, Group
from earl_spark.results.record import Mark, Record, fields_of
from earl_spark.results.summary import StageSummary, Summary, stage_summary

RecordT = TypeVar("RecordT", bound=Record)


def shareable(summary: Summary) -> Summary:
    """Tiny subpopulations are left out, and whatever else is withheld becomes None."""
    rows = summary.data.n
    groups = [_group(whole, rows) for whole in summary.groups[:1]] + _subpopulations(summary.subpopulations)
    shown = replace(summary, data=_data(summary.data), diagnostics=_diagnostics(summary.diagnostics), groups=groups)
    if summary.learned is not None and summary.combined is not None:
        shown = replace(shown, learned=replace(summary.learned, combined=_evaluation(summary.combined, rows)))
    if summary.eligibility:
        counts = _suppressed(_known(summary.eligibility.values()))
        shown = replace(shown, eligibility=dict(zip(summary.eligibility, counts, strict=True)))
    if summary.cohort is not None:
        shown = replace(shown, cohort=replace(summary.cohort, attrition=_attrition(summary.cohort.attrition)))
    if summary.retrain is not None:
        shown = replace(shown, retrain=_retraining(summary.retrain, rows))
    if summary.comparison is not None:
        shown = replace(shown, comparison=_comparison(summary.comparison, rows))
    if summary.stages is not None:
        shown = replace(shown, stages=[_stage(stage, summary) for stage in summary.stages])
    return only_shared(shown)


def only_shared(record: RecordT) -> RecordT:
    """The allow-list: a field that is not marked Shared, and a SharedCount that is small, become None at any depth."""
    values: dict[str, Any] = {}
    for field in fields_of(record):
        value = getattr(record, field.name)
        is_small_count = Mark.COUNT in field.marks and value is not None and is_small(value)
        values[field.name] = _shared_within(value) if Mark.SHARED in field.marks and not is_small_count else None
    return replace(record, **values)


def _shared_within(value: object) -> object:
    if isinstance(value, Record):
        return only_shared(value)
    if isinstance(value, dict):
        return {key: _shared_within(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_shared_within(item) for item in value]
    return value


def _known(counts: Iterable[int | None]) -> list[int]:
    """The counts of a summary from which nothing has been withheld yet."""
    return [count or 0 for count in counts]


def _any_small(counts: Iterable[float]) -> bool:
    return any(is_small(count) for count in counts)


def _share(share: float | None, rows: int) -> float | None:
    return None if share is None or _any_small([share * rows, (1 - share) * rows]) else share


def _suppressed(counts: Sequence[int], also_hidden: Sequence[bool] | None = None) -> list[int | None]:
    """The total is known, so if the hidden counts add up to a small one, the smallest other is hidden too."""
    hidden = {index for index, count in enumerate(counts) if is_small(count) or (also_hidden and also_hidden[index])}
    others = [index for index, count in enumerate(counts) if count and index not in hidden]
    if others and is_small(sum(counts[index] for index in hidden)):
        hidden.add(min(others, key=lambda index: counts[index]))
    return [None if index in hidden else count for index, count in enumerate(counts)]


def _attrition(steps: list[CohortStep]) -> list[CohortStep]:
    """Two steps' counts tell how many left between them. The last step's are the run's own, so it starts there."""
    shown = []
    later = [0 for _ in steps[-1].counts]
    for step in reversed(steps):
        counts = _known(step.counts.values())
        if _any_small(count - staying for count, staying in zip(counts, later, strict=True)):
            shown.append(replace(step, counts=dict.fromkeys(step.counts)))
        else:
            shown.append(step)
            later = counts
    return shown[::-1]


def _stage(stage: StageSummary, summary: Summary) -> StageSummary:
    """Its counts can be taken from the first stage's, or another's. So only the whole population's are ever shown."""
    followers = None if stage.followers is None or is_small(stage.followers) else stage.followers
    shown = stage_summary(shareable(summary.of_stage(stage)), stage.stage, stage.when, followers)
    shown = replace(shown, groups=shown.groups[:1])
    earlier = _known(each.n for each in (summary.stages or [])[: stage.stage - 1])
    if not _any_small(abs(rows - (stage.n or 0)) for rows in earlier):
        return shown
    whole = shown.groups[0]
    arms = whole.evaluation.arms and [replace(arm, n=None) for arm in whole.evaluation.arms]
    evaluation = replace(whole.evaluation, recommended_by_observed=None, arms=arms)
    return replace(
        shown,
        n=None,
        data=None,
        eligibility=None,
        diagnostics=_without_counts(shown.diagnostics),
        groups=[replace(whole, n=None, n_treated=None, evaluation=evaluation)],
    )


def _without_counts(diagnostics: Diagnostics) -> Diagnostics:
    histogram: dict[str, list[int | None]] = {
        arm: [None for _ in counts] for arm, counts in diagnostics.overlap.histogram.items()
    }
    arms = diagnostics.arms and [replace(arm, diagnostics=_without_counts(arm.diagnostics)) for arm in diagnostics.arms]
    return replace(diagnostics, overlap=replace(diagnostics.overlap, histogram=histogram), n_clipped=None, arms=arms)


def _data(data: Data) -> Data:
    if data.events is None:
        return data
    events, censored, censored_early = _known([data.events.n_events, data.events.n_censored, data.n_unseen_outcomes])
    if not _any_small([events, censored, censored - censored_early]):
        return data
    return replace(data, events=replace(data.events, n_events=None, n_censored=None))


def _diagnostics(diagnostics: Diagnostics) -> Diagnostics:
    histogram = {arm: _known(counts) for arm, counts in diagnostics.overlap.histogram.items()}
    rows = sum(sum(counts) for counts in histogram.values())
    overlap = Overlap(
        share_poor=_share(diagnostics.overlap.share_poor, rows),
        histogram={arm: _suppressed(counts) for arm, counts in histogram.items()},
    )
    share_clipped = None if is_small(diagnostics.n_clipped or 0) else diagnostics.share_clipped
    arms = diagnostics.arms and [replace(arm, diagnostics=_diagnostics(arm.diagnostics)) for arm in diagnostics.arms]
    return replace(diagnostics, overlap=overlap, share_clipped=share_clipped, arms=arms)


def _recommends_few(evaluation: Evaluation) -> bool:
    """Whether any treatment is recommended to a small number."""
    return _any_small(_recommended(evaluation))


def _recommended(evaluation: Evaluation) -> list[int]:
    """The rows that would get each arm."""
    by_received = [would_get.values() for would_get in (evaluation.recommended_by_observed or {}).values()]
    return [sum(counts) for counts in zip(*by_received, strict=True)]


def _arms(evaluation: Evaluation, rows: int) -> list[ArmValue] | None:
    if evaluation.arms is None:
        return None
    received = _suppressed(_known(arm.n for arm in evaluation.arms))
    recommended = _suppressed(_recommended(evaluation))
    return [
        replace(
            arm,
            n=got,
            n_ruled_out=None if is_small(rows - (arm.n_ruled_out or 0)) else arm.n_ruled_out,
            share_recommended=None if would_get is None else arm.share_recommended,
        )
        for arm, got, would_get in zip(evaluation.arms, received, recommended, strict=True)
    ]


def _evaluation(evaluation: Evaluation, rows: int) -> Evaluation:
    shown = replace(evaluation, arms=_arms(evaluation, rows))
    if _recommends_few(evaluation):
        shown = replace(shown, share_treated=None)
    if any(_any_small(would_get.values()) for would_get in (evaluation.recommended_by_observed or {}).values()):
        shown = replace(shown, recommended_by_observed=None)
    if evaluation.gain_curve is not None:
        shown = replace(
            shown, gain_curve=[point for point in evaluation.gain_curve if _share(point.share, rows) is not None]
        )
    return shown


def _group(group: Group, rows: int) -> Group:
    treated = group.n_treated or 0
    n_treated = None if _any_small([treated, rows - treated]) else group.n_treated
    return replace(group, n_treated=n_treated, evaluation=_evaluation(group.evaluation, rows))


def _subpopulations(groups: list[Group]) -> list[Group]:
    """Their sizes, and those of their arms, add up to the whole population's, which are shown."""
    sizes = _known(group.n for group in groups)
    treated = _known(group.n_treated for group in groups)
    controls = [size - count for size, count in zip(sizes, treated, strict=True)]
    shown_sizes = _suppressed(sizes)
    is_thin = [size is None or _any_small(arms) for size, *arms in zip(shown_sizes, treated, controls, strict=True)]
    shown_treated = _suppressed(treated, is_thin)
    shown_controls = _suppressed(controls, is_thin)
    shown = []
    for index, group in enumerate(groups):
        if sizes[index] >= MIN_REPORTABLE_COUNT:
            evaluation = _evaluation(group.evaluation, sizes[index])
            arms = evaluation.arms and [replace(arm, n=None, n_ruled_out=None) for arm in evaluation.arms]
            evaluation = replace(evaluation, recommended_by_observed=None, arms=arms)
            n_treated = None if None in (shown_controls[index], group.n_treated) else shown_treated[index]
            shown.append(replace(group, n=shown_sizes[index], n_treated=n_treated, evaluation=evaluation))
    return shown


def _retraining(retraining: Retraining, rows: int) -> Retraining:
    against = retraining.against
    if against is None:
        return retraining
    return replace(retraining, against=replace(against, share_changed=_share(against.share_changed, rows)))


def _comparison(comparison: Comparison, rows: int) -> Comparison:
    methods = [
        replace(
            method,
            n_recommended=None if _recommends_few(method.evaluation) else method.n_recommended,
            evaluation=_evaluation(method.evaluation, rows),
        )
        for method in comparison.methods
    ]
    matrix = [[_share(share, rows) for share in row] for row in comparison.agreement.matrix]
    return replace(comparison, methods=methods, agreement=replace(comparison.agreement, matrix=matrix))
