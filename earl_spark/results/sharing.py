"""What may leave the lake: the fields marked Shared, less any count from 1 to 10 and what would give one away."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

from earl_spark.data.counts import MIN_REPORTABLE_COUNT, is_small
from earl_spark.results.cohorts import CohortStep
from earl_spark.results.commands import Comparison, Retraining
from earl_spark.results.diagnostics import Balance, Data, Diagnostics, Overlap
from earl_spark.results.groups import ArmValue, Evaluation, Group, Ranking, TreatingAlike
from earl_spark.results.record import Mark, Record, fields_of
from earl_spark.results.review import Review
from earl_spark.results.review_sharing import Margins, shareable_review, without_crude_risks
from earl_spark.results.summary import StageSummary, Summary, stage_summary
from earl_spark.results.suppression import any_small, hidden_rows, known, share_unless_small, suppressed

RecordT = TypeVar("RecordT", bound=Record)
# With all its digits, a rare flag's difference fits just one pair of counts.
_BALANCE_DECIMALS = 3


def shareable(summary: Summary) -> Summary:
    """Tiny subpopulations are left out, and whatever else is withheld becomes None."""
    rows = summary.data.n
    groups = [_group(whole, rows) for whole in summary.groups[:1]] + _subpopulations(summary.subpopulations)
    shown = replace(summary, data=_data(summary), diagnostics=_diagnostics(summary.diagnostics), groups=groups)
    if summary.learned is not None and summary.combined is not None:
        shown = replace(shown, learned=replace(summary.learned, combined=_evaluation(summary.combined, rows)))
    if summary.eligibility:
        counts = suppressed(known(summary.eligibility.values()))
        shown = replace(shown, eligibility=dict(zip(summary.eligibility, counts, strict=True)))
    if summary.cohort is not None:
        shown = replace(shown, cohort=replace(summary.cohort, attrition=_attrition(summary.cohort.attrition, summary)))
    if summary.review is not None:
        shown = replace(shown, review=shareable_review(summary.review, _margins(summary, summary.review)))
        shown = without_crude_risks(shown, summary.review)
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


def _margins(summary: Summary, review: Review) -> Margins:
    first = summary.of_stage(summary.stages[0]) if summary.stages else summary
    by_subpopulation = [_received_and_recommended(group.evaluation) for group in first.subpopulations]
    return Margins(
        received=known(arm.n for arm in review.outcomes),
        recommended=_recommended(first.delivered),
        unseen_outcomes=summary.data.n_unseen_outcomes or 0,
        hidden=summary.settings["by"] if hidden_rows(by_subpopulation) else (),
    )


def _attrition(steps: list[CohortStep], summary: Summary) -> list[CohortStep]:
    """Two steps' counts tell how many left between them. It starts from those who were studied, who come last."""
    studied = {} if summary.review is None else {str(arm.arm): arm.n for arm in summary.review.outcomes}
    shown = []
    later = known(studied.get(arm) for arm in steps[-1].counts)
    for step in reversed(steps):
        counts = known(step.counts.values())
        if any_small(count - staying for count, staying in zip(counts, later, strict=True)):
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
    earlier = known(each.n for each in (summary.stages or [])[: stage.stage - 1])
    if not any_small(abs(rows - (stage.n or 0)) for rows in earlier):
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


def _data(summary: Summary) -> Data:
    data = summary.data
    if data.events is None:
        return data
    events, censored, censored_early = known([data.events.n_events, data.events.n_censored, data.n_unseen_outcomes])
    by_horizon = events if summary.review is None else sum(known(arm.events for arm in summary.review.outcomes))
    counts = [events, censored, censored - censored_early, by_horizon, events - by_horizon]
    if competing := data.events.n_competing:
        deaths = known(arm.deaths.n for arm in summary.review.outcomes if arm.deaths) if summary.review else []
        counts += [competing, abs(competing - sum(deaths))]
    if not any_small(counts):
        return data
    return replace(data, events=replace(data.events, n_events=None, n_censored=None, n_competing=None))


def _diagnostics(diagnostics: Diagnostics) -> Diagnostics:
    histogram = {arm: known(counts) for arm, counts in diagnostics.overlap.histogram.items()}
    rows = sum(sum(counts) for counts in histogram.values())
    overlap = Overlap(
        share_poor=share_unless_small(diagnostics.overlap.share_poor, rows),
        histogram={arm: suppressed(counts) for arm, counts in histogram.items()},
    )
    share_clipped = None if is_small(diagnostics.n_clipped or 0) else diagnostics.share_clipped
    arms = diagnostics.arms and [replace(arm, diagnostics=_diagnostics(arm.diagnostics)) for arm in diagnostics.arms]
    balance = {
        term: Balance(before=round(gap.before, _BALANCE_DECIMALS), after=round(gap.after, _BALANCE_DECIMALS))
        for term, gap in diagnostics.balance.items()
    }
    return replace(diagnostics, overlap=overlap, share_clipped=share_clipped, balance=balance, arms=arms)


def _recommends_few(evaluation: Evaluation) -> bool:
    """Whether any treatment is recommended to a small number."""
    return any_small(_recommended(evaluation))


def _recommended(evaluation: Evaluation) -> list[int]:
    """The rows that would get each arm."""
    by_received = [would_get.values() for would_get in (evaluation.recommended_by_observed or {}).values()]
    return [sum(counts) for counts in zip(*by_received, strict=True)]


def _received(evaluation: Evaluation) -> list[int]:
    return [sum(would_get.values()) for would_get in (evaluation.recommended_by_observed or {}).values()]


def _received_and_recommended(evaluation: Evaluation) -> list[int]:
    return [*_received(evaluation), *_recommended(evaluation)]


def _treating_alike(alike: TreatingAlike | None) -> TreatingAlike | None:
    """With the arms' sizes, the number who change would tell how many got a treatment that is ruled out for them."""
    if alike is None or not any(map(any_small, alike.moves or [])):
        return alike
    return replace(alike, n_changed=None)


def _ranking(ranking: Ranking | None) -> Ranking | None:
    """A fifth with no estimate may be tiny, and the shares add up to 1."""
    if ranking is None or all(fifth.benefit is not None or not fifth.share for fifth in ranking.fifths):
        return ranking
    return replace(ranking, fifths=[replace(fifth, share=None) for fifth in ranking.fifths])


def _arms(evaluation: Evaluation, rows: int) -> list[ArmValue] | None:
    if evaluation.arms is None:
        return None
    received = suppressed(known(arm.n for arm in evaluation.arms))
    recommended = suppressed(_recommended(evaluation))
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
    shown = replace(
        evaluation,
        arms=_arms(evaluation, rows),
        ranking=_ranking(evaluation.ranking),
        treating_alike=_treating_alike(evaluation.treating_alike),
    )
    if _recommends_few(evaluation):
        shown = replace(shown, share_treated=None)
    if any(any_small(would_get.values()) for would_get in (evaluation.recommended_by_observed or {}).values()):
        shown = replace(shown, recommended_by_observed=None)
    if evaluation.gain_curve is not None:
        shown = replace(
            shown,
            gain_curve=[point for point in evaluation.gain_curve if share_unless_small(point.share, rows) is not None],
        )
    return shown


def _group(group: Group, rows: int) -> Group:
    treated = group.n_treated or 0
    n_treated = None if any_small([treated, rows - treated]) else group.n_treated
    return replace(group, n_treated=n_treated, evaluation=_evaluation(group.evaluation, rows))


def _subpopulations(groups: list[Group]) -> list[Group]:
    """Their sizes, and those of their arms, add up to the whole population's, which are shown."""
    sizes = known(group.n for group in groups)
    treated = known(group.n_treated for group in groups)
    controls = [size - count for size, count in zip(sizes, treated, strict=True)]
    shown_sizes = suppressed(sizes)
    by_group = enumerate(zip(shown_sizes, treated, controls, strict=True))
    thin = [index for index, (size, *arms) in by_group if size is None or any_small(arms)]
    shown_treated = suppressed(treated, thin)
    shown_controls = suppressed(controls, thin)
    hides_shares = _hiding_shares(groups)
    shown = []
    for index, group in enumerate(groups):
        if sizes[index] >= MIN_REPORTABLE_COUNT:
            evaluation = _evaluation(group.evaluation, sizes[index])
            arms = evaluation.arms and [replace(arm, n=None, n_ruled_out=None) for arm in evaluation.arms]
            evaluation = replace(evaluation, recommended_by_observed=None, arms=arms)
            if index in hides_shares:
                arms = arms and [replace(arm, share_recommended=None) for arm in arms]
                evaluation = replace(evaluation, share_treated=None, arms=arms)
            n_treated = None if None in (shown_controls[index], group.n_treated) else shown_treated[index]
            shown.append(replace(group, n=shown_sizes[index], n_treated=n_treated, evaluation=evaluation))
    return shown


def _hiding_shares(groups: list[Group]) -> set[int]:
    """The subpopulations that do not show how many would get each arm, since those add up to the whole's too."""
    return hidden_rows([_recommended(group.evaluation) for group in groups])


def _retraining(retraining: Retraining, rows: int) -> Retraining:
    against = retraining.against
    if against is None:
        return retraining
    return replace(retraining, against=replace(against, share_changed=share_unless_small(against.share_changed, rows)))


def _comparison(comparison: Comparison, rows: int) -> Comparison:
    methods = [
        replace(
            method,
            n_recommended=None if _recommends_few(method.evaluation) else method.n_recommended,
            evaluation=_evaluation(method.evaluation, rows),
        )
        for method in comparison.methods
    ]
    matrix = [[share_unless_small(share, rows) for share in row] for row in comparison.agreement.matrix]
    return replace(comparison, methods=methods, agreement=replace(comparison.agreement, matrix=matrix))
