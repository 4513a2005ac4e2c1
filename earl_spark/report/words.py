"""A summary's findings, in words. They take a shareable summary."""

from __future__ import annotations

from collections.abc import Sequence

from earl_spark.config.arms import arm_key
from earl_spark.data.subgroups import MISSING_LABEL
from earl_spark.report.natural import Units, by_horizon, event_in_words, event_name
from earl_spark.report.numbers import HIDDEN, count, interval, p_value
from earl_spark.report.policies import alternatives, arm_words, best_alike, is_of_two_arms, sequence_words, treatments
from earl_spark.results.cohorts import CohortAccount
from earl_spark.results.groups import Evaluation, Group, Ranking, TermScale, TreeNode
from earl_spark.results.summary import POOR_OVERLAP_CODE, StageSummary, Summary
from earl_spark.rules.words import (
    by_best_score_in_words,
    by_score_in_words,
    eligibility_in_words,
    never_in_words,
    one_sided_in_words,
)

DECISIONS = {
    "promote": "The challenger passed every gate.",
    "refuse": "The challenger was refused, and the alias stays where it was.",
    "unchanged": "Nothing has changed, so there is no new version.",
}
_MOST_EXCEPTIONS_NAMED, _MOST_NAMED = 4, 60
FORM_NAMES = {
    "constant": "the same for everyone",
    "risk": "a risk score with a threshold",
    "short": "a short points score",
    "linear": "a points score with every term",
    "tree": "a decision tree",
    "boosted": "a sum of small trees",
}


def group_name(group: Group) -> str:
    labels = [f"{name}={'(missing)' if level is None else level}" for name, level in group.group.items()]
    return ", ".join(labels) or "everyone"


def outcome_name(summary: Summary) -> str:
    question = summary.question
    name = question.outcome_name or question.outcome
    if summary.data.outcome_label is not None:
        name = f"share with {event_in_words(summary)}"
    if question.event:
        name = f"{'share' if question.event_free else 'time'} free of {event_in_words(summary)}"
    return f"{name}, net of treatment cost" if question.has_treatment_cost else name


def studied_in_words(summary: Summary) -> str:
    data, settings = summary.data, summary.settings
    patients_repeat = settings["id"] and settings.get("cluster") in (None, settings["id"]) and data.n_clusters != data.n
    if not patients_repeat:
        return f"From {data.n:,} patients."
    return f"From {data.n:,} rows. Some patients have several, and each row counts as a patient here."


def question_in_words(node: TreeNode, terms: dict[str, TermScale]) -> str:
    """Of a column of 0 and 1, it is just the name."""
    name = str(node.covariate)
    is_of_a_flag = node.above is not None and name in terms and terms[name].indicator and 0 <= node.above < 1
    if not is_of_a_flag:
        return f"{node.question}?"
    return f"{name} (or missing)?" if node.if_missing and f"{name}={MISSING_LABEL}" in terms else f"{name}?"


def events_in_words(summary: Summary) -> str | None:
    """How the rows of a censored outcome end. A reader can tell from it whether the event was read upside down."""
    events = summary.data.events
    if events is None:
        return None
    column = events.event if events.event_label is None else f"{events.event} = {events.event_label}"
    event = event_name(summary) if summary.cohort else f"the event ({column})"
    if events.n_events is None or events.n_censored is None:
        return f"The rows that end in {event}, or are censored, are not counted here, to hide a small number."
    competing = "" if events.n_competing is None else f" {events.n_competing:,} in a competing event,"
    return f"{events.n_events:,} rows end in {event},{competing} and {events.n_censored:,} are censored."


def deaths_name(summary: Summary) -> str:
    labels = summary.settings.get("competing_labels")
    if labels and "death" not in summary.settings:
        return f"competing events ({', '.join(map(str, labels))})"
    return "deaths"


def deaths_in_words(summary: Summary) -> str | None:
    """By arm: as they were counted, and as they would be if the arms' patients were alike."""
    arms = [] if summary.review is None else summary.review.outcomes
    by_arm = []
    for name, arm in zip(arm_words(summary).values(), arms, strict=False):
        if arm.deaths is None:
            return None
        if arm.deaths.n is None or arm.deaths.weighted_risk is None:
            by_arm.append(f"{HIDDEN} on {name}, to hide a small number")
        else:
            by_arm.append(
                f"{arm.deaths.n:,} of {count(arm.n)} on {name} ({arm.deaths.weighted_risk:.1%} after weighting)"
            )
    when = "" if summary.question.event is None else f" {by_horizon(summary)}"
    return f"{deaths_name(summary).capitalize()}{when}: {'; '.join(by_arm)}." if by_arm else None


def span_in_words(account: CohortAccount) -> str:
    return f"The claims are taken to be complete from {account.data_start} to {account.data_end}."


def verdict(evaluation: Evaluation, summary: Summary) -> str:
    best = best_alike(evaluation)
    if best is None or (is_of_two_arms(evaluation) and evaluation.aipw.ate is None):
        return "Too few patients in an arm to tell."
    if evaluation.withheld_by:
        return (
            f"The verdict is withheld, because a check failed: {', '.join(evaluation.withheld_by)}. "
            "Do not act on the numbers or the rule until that is put right."
        )
    policy, gain = best
    alternative = alternatives(evaluation, summary)[policy]
    if evaluation.tailoring_helps:
        return (
            f"Tailoring beats treating everyone alike. Against the best such choice, {alternative}, "
            f"the rule gains {interval(gain)} per patient in {outcome_name(summary)}."
        )
    sentences = ["No evidence that tailoring beats treating everyone alike.", _on_average(evaluation, summary)]
    if gain.high < 0:
        sentences.append(f"The rule does worse than {alternative}.")
    return " ".join(sentences)


def alerts(summary: Summary) -> list[str]:
    """What must be read before any number: failed and waived checks, and poor overlap."""
    messages = [check.message for check in summary.checks or [] if check.status == "fail" or check.waived]
    messages += [warning.message for warning in summary.warnings if warning.code == POOR_OVERLAP_CODE]
    return list(dict.fromkeys(messages))


def _on_average(evaluation: Evaluation, summary: Summary) -> str:
    if evaluation.sequences is not None:
        if evaluation.best_sequence is None:
            return "No fixed sequence is clearly the best on average."
        return f"On average, the best fixed sequence is {sequence_words(evaluation.best_sequence, summary)}."
    ate = evaluation.aipw.ate
    if ate is None:
        if evaluation.best_arm is None:
            return "No treatment is clearly the best on average."
        return f"On average, {arm_words(summary)[evaluation.best_arm]} is better than every other."
    if ate.low <= 0 <= ate.high:
        return "Neither treatment is clearly better on average."
    treated, control = treatments(summary)
    treated_is_better = (ate.estimate > 0) == (summary.question.better == "higher")
    better, worse = (treated, control) if treated_is_better else (control, treated)
    return f"On average, {better} is better than {worse}."


def finding(group: Group) -> str:
    """A subpopulation's verdict, in a few words."""
    if group.training is not None and group.training.fallback:
        return f"whole population's rule ({group.training.fallback_reason})"
    if group.evaluation.withheld_by:
        return f"withheld ({', '.join(group.evaluation.withheld_by)})"
    words = "tailoring helps" if group.evaluation.tailoring_helps else "no evidence for tailoring"
    has_no_difference = group.training is not None and group.training.rule.own_share == 0
    return f"{words} (no clear difference from the rest)" if has_no_difference else words


def eligibility_sentences(summary: Summary) -> list[str]:
    """What decides before the score does: the settings, and then the groups that never get a treatment."""
    words = arm_words(summary)
    return _eligibility_by_settings(summary) + [
        one_sided_in_words(list(words.values()), list(words).index(group.never_given), group.where)
        for group in summary.one_sided_groups or []
    ]


def _eligibility_by_settings(summary: Summary) -> list[str]:
    question = summary.question
    if summary.data.arms is None:
        assert not isinstance(question.never_treat, dict)
        treated, _ = treatments(summary)
        return eligibility_in_words(question.never_treat, question.must_treat, question.keep_usual_below, treated)
    never_treat = question.never_treat
    by_key = {arm_key(arm): text for arm, text in never_treat.items()} if isinstance(never_treat, dict) else {}
    given = dict(zip(arm_words(summary).values(), map(arm_key, summary.settings["arms"]), strict=True))
    return [never_in_words(name, by_key[key]) for name, key in given.items() if key in by_key]


def how_the_rule_decides(summary: Summary) -> str:
    """Where eligibility leaves a choice. A tree needs no such sentence."""
    whole, is_restricted = summary.whole, bool(eligibility_sentences(summary))
    give = "Otherwise give" if is_restricted else "Give"
    if whole.training is None:
        guideline = summary.evaluated.guideline if summary.evaluated else None
        if guideline is None:
            return f"{give} what the saved rule recommends."
        treated, control = treatments(summary)
        return f"{give} {treated} where {guideline}, and {control} elsewhere."
    if whole.evaluation.gives_only is not None:
        others = "all the others" if is_restricted else "all of these patients"
        return f"The rule gives {arm_words(summary)[whole.evaluation.gives_only]} to {others}."
    rule = whole.training.rule
    if summary.question.kernel == "linear" and (rule.coefficients or rule.arm_coefficients):
        if summary.data.arms is not None:
            return f"Add up each treatment's points, and give the one with the most{' of those left' * is_restricted}."
        treated, control = treatments(summary)
        return f"{give} {treated} where the points add up to 0 or more, and {control} elsewhere."
    if rule.treats_where is not None:
        treated, control = treatments(summary)
        return f"{give} {treated} where {rule.treats_where}, and {control} elsewhere."
    by_score = (
        by_best_score_in_words(is_restricted)
        if summary.data.arms
        else by_score_in_words(*treatments(summary), is_restricted)
    )
    return (
        f"{by_score} The score has too many parts to work out by hand, and Rule.explain gives a patient's main reasons."
    )


def exceptions_in_words(groups: list[Group]) -> str:
    if len(groups) > _MOST_EXCEPTIONS_NAMED:
        return f"{len(groups):,} subpopulations have rules of their own."
    return f"Patients with {' or '.join(map(group_name, groups))} have rules of their own."


def benefit_in_words(summary: Summary) -> str:
    """What a fifth's benefit is."""
    if summary.data.arms is not None:
        return "The score is the best treatment's lead, and the benefit is that of the best over the next best."
    treated, control = treatments(summary)
    return f"The benefit is that of {treated} over {control}, and is positive where {treated} is better."


def ranking_in_words(ranking: Ranking, summary: Summary) -> str:
    trend = ranking.trend
    answer = "Yes." if trend.low > 0 else "No, it is the other way round." if trend.high < 0 else "That is not shown."
    test = "p < 0.001" if ranking.p_value < 0.001 else f"p = {p_value(ranking.p_value)}"
    units = Units.of(summary)
    rise = f"{interval(units.scaled(trend))} {units.measure}"
    return f"{answer} From each fifth to the next, the benefit changes by {rise} ({test})."


def cross_check(summary: Summary) -> str:
    """The average effect, and what weighting alone makes of it and of the rule's value."""
    evaluation, units = summary.delivered, Units.of(summary)
    value = interval(units.scaled(evaluation.ipw.value["rule"]))
    if not is_of_two_arms(evaluation):
        return f"As a cross-check, plain weighting (normalized IPW) puts the rule's value at {value}."
    treated, control = treatments(summary)
    effect, by_weighting = (interval(units.scaled(each.ate)) for each in (evaluation.aipw, evaluation.ipw))
    per = "" if units.factor == 1 else f" per {units.factor:,}"
    return (
        f"Average effect of {treated} against {control}: {effect}{per}, where {summary.question.better} is better. "
        f"As a cross-check, plain weighting "
        f"(normalized IPW) puts that at {by_weighting}, and the rule's value at {value}."
    )


def listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def title(summary: Summary) -> str:
    if summary.has_several_stages:
        return f"Which treatments should each patient get, over {len(summary.stages or [])} decisions?"
    if summary.data.arms is not None:
        *others, last = arm_words(summary).values()
        return f"Who should get which of {', '.join(others)} and {last}?"
    treated, control = treatments(summary)
    return f"Who should get {treated}, and who {control}?"


def stage_title(stage: StageSummary) -> str:
    return f"Stage {stage.stage}: {stage.treatment}" + ("" if stage.when is None else f", where {stage.when}")
