"""A summary's findings, in words. They take a shareable summary, and where needed the `terms` of the whole one."""

from __future__ import annotations

from earl_spark.config.arms import arm_key
from earl_spark.data.outcome_warnings import MAYBE_CENSORING_CODE
from earl_spark.report.numbers import interval, percent
from earl_spark.report.policies import alternatives, arm_words, best_alike, is_of_two_arms, sequence_words, treatments
from earl_spark.results.cohorts import NO_DATA_END_CODE, NO_DATA_START_CODE
from earl_spark.results.groups import Evaluation, FittedRule, Group, TermScale
from earl_spark.results.summary import POOR_OVERLAP_CODE, StageSummary, Summary
from earl_spark.rules.words import by_best_score_in_words, by_score_in_words, eligibility_in_words, never_in_words

DECISIONS = {
    "promote": "The challenger passed every gate.",
    "refuse": "The challenger was refused, and the alias stays where it was.",
    "unchanged": "Nothing has changed, so there is no new version.",
}
_ALERT_CODES = (MAYBE_CENSORING_CODE, POOR_OVERLAP_CODE, NO_DATA_START_CODE, NO_DATA_END_CODE)
# A rule's main terms are those, up to this many for each side, with this share of the strongest one's pull.
_MAIN_TERMS, _MAIN_PULL = 4, 0.2
FORM_NAMES = {
    "constant": "the same for everyone",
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
    name = question.outcome
    if summary.data.outcome_label is not None:
        name = f"share with {name} = {summary.data.outcome_label}"
    if question.event and question.event_free:
        name = f"share with no event ({question.event}) at {name} = {question.horizon:g}"
    elif question.event:
        name = f"{name} with no event ({question.event}), up to {question.horizon:g}"
    return f"{name}, net of treatment cost" if question.has_treatment_cost else name


def events_in_words(summary: Summary) -> str | None:
    """How the rows of a censored outcome end. A reader can tell from it whether the event was read upside down."""
    events = summary.data.events
    if events is None:
        return None
    event = events.event if events.event_label is None else f"{events.event} = {events.event_label}"
    if events.n_events is None or events.n_censored is None:
        return (
            f"The rows that end in the event ({event}), or are censored, are not counted here, to hide a small number."
        )
    return f"{events.n_events:,} rows end in the event ({event}), and {events.n_censored:,} are censored."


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
    """What must be read before any number: failed and waived checks, poor overlap, and data in doubt."""
    messages = [check.message for check in summary.checks or [] if check.status == "fail" or check.waived]
    messages += [warning.message for warning in summary.warnings if warning.code in _ALERT_CODES]
    return list(dict.fromkeys(messages))


def sensitivity_in_words(evaluation: Evaluation, summary: Summary) -> list[str]:
    """About the estimate that the verdict rests on."""
    sensitivity = evaluation.sensitivity
    of_gains = [arm.sensitivity for arm in evaluation.arms or [] if arm.sensitivity is not None]
    if sensitivity is not None:
        of_gains = list(sensitivity.gain.values())
    if evaluation.tailoring_helps and of_gains:
        subject, robustness = "the gain from tailoring", min(of_gains, key=lambda each: each.robustness_value)
    elif sensitivity is not None:
        subject, robustness = "the average effect", sensitivity.ate
    else:
        return []
    sentences = [
        f"To explain {subject} away, a hidden confounder would have to account for {robustness.robustness_value:.1%} "
        "of what the covariates leave unexplained, in both the treatment and the outcome."
    ]
    for strongest in (summary.diagnostics.strongest_covariates or [])[:1]:
        would_do = "would be enough" if strongest.strength >= robustness.robustness_value else "would not be enough"
        sentences.append(
            f"One like {strongest.covariate}, the strongest measured ({strongest.strength:.1%}), {would_do}."
        )
    if robustness.e_value is not None:
        sentences.append(f"As a risk ratio with both (the E-value), it would need {robustness.e_value:.2f}.")
    return sentences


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


def rule_in_words(summary: Summary, terms: dict[str, TermScale]) -> list[str]:
    """Sentences about the whole population's rule."""
    question = summary.question
    if summary.data.arms is not None:
        return _rule_of_several(summary)
    assert not isinstance(question.never_treat, dict)
    treated, control = treatments(summary)
    share_treated = summary.whole.evaluation.share_treated
    share = "" if share_treated is None else f" That is {percent(share_treated)} of these patients."
    sentences = eligibility_in_words(question.never_treat, question.must_treat, question.keep_usual_below, treated)
    if summary.whole.training is None:
        guideline = summary.evaluated.guideline if summary.evaluated else None
        test = guideline or "the saved rule recommends it"
        return [*sentences, f"Give {treated} where {test}, and {control} elsewhere.{share}"]

    rule = summary.whole.training.rule
    if rule.tree is not None:
        otherwise = ["Otherwise:"] if sentences else []
        in_all = [] if share_treated is None else [f"In all, {percent(share_treated)} would get {treated}."]
        return [*sentences, *otherwise, *(rule.in_words or []), *in_all]
    sentences.append(by_score_in_words(treated, control, after_eligibility=bool(sentences)) + share)
    if rule.in_words is not None:
        sentences += rule.in_words
    elif question.kernel != "linear":
        sentences.append(
            f"The score is curved (a {question.kernel} kernel), so its straight terms do not tell the whole of it."
        )
    elif 0.01 < (share_treated or 0) < 0.99:
        sentences += _main_terms(rule, terms, treated, control)
    return sentences


def _rule_of_several(summary: Summary) -> list[str]:
    names = arm_words(summary)
    never_treat = summary.question.never_treat
    by_key = {arm_key(arm): text for arm, text in never_treat.items()} if isinstance(never_treat, dict) else {}
    given = dict(zip(names.values(), map(arm_key, summary.settings["arms"]), strict=True))
    sentences = [never_in_words(name, by_key[key]) for name, key in given.items() if key in by_key]
    training = summary.whole.training
    if training is None:
        sentences.append("Give what the saved rule recommends.")
    elif training.rule.tree is None:
        sentences += [by_best_score_in_words(after_eligibility=bool(sentences)), *(training.rule.in_words or [])]
    else:
        sentences += [*(["Otherwise:"] if sentences else []), *(training.rule.in_words or [])]
    arms = summary.whole.evaluation.arms or []
    shares = [
        f"{percent(arm.share_recommended)} for {names[arm.arm]}" for arm in arms if arm.share_recommended is not None
    ]
    return [*sentences, f"In all, the shares that would get each are {', '.join(shares)}."] if shares else sentences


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


def pulls(coefficients: dict[str, float], terms: dict[str, TermScale]) -> dict[str, float]:
    """How far one standard deviation of each term moves the score, the strongest first."""
    by_term = {term: coefficients[term] * scale.sd for term, scale in terms.items()}
    return dict(sorted(by_term.items(), key=lambda item: -abs(item[1])))


def _main_terms(rule: FittedRule, terms: dict[str, TermScale], treated: str, control: str) -> list[str]:
    if rule.coefficients is None:
        return []
    by_term = pulls(rule.coefficients, terms)
    least = _MAIN_PULL * max(map(abs, by_term.values()), default=0)
    sentences = []
    for label, side in ((treated, 1), (control, -1)):
        main = [term for term, pull in by_term.items() if pull * side > least][:_MAIN_TERMS]
        if names := [term if terms[term].indicator else f"higher {term}" for term in main]:
            sentences.append(f"Pointing most toward {label}: {', '.join(names)}.")
    return sentences
