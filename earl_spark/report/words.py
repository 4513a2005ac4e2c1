"""A summary's findings, in words. They take a shareable summary, and where needed the `terms` of the whole one."""

from __future__ import annotations

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.labels import LabelValue
from earl_spark.data.outcome_warnings import MAYBE_CENSORING_CODE
from earl_spark.report.numbers import interval, percent
from earl_spark.results.cohorts import NO_DATA_END_CODE, NO_DATA_START_CODE
from earl_spark.results.groups import Evaluation, FittedRule, Group, TermScale
from earl_spark.results.summary import POOR_OVERLAP_CODE, Summary
from earl_spark.rules.words import by_score_in_words, eligibility_in_words, treatment_words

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


def treatments(summary: Summary) -> tuple[str, str]:
    """Treated and control."""
    control, treated = arm_words(summary).values()
    return treated, control


def arm_words(summary: Summary) -> dict[LabelValue, str]:
    """By label, with the reference first."""
    data = summary.data
    labels = data.arms or [label for label in (data.control, data.treated) if label is not None]
    return dict(zip(labels, treatment_words(summary.question.treatment, labels), strict=True))


def alternatives(evaluation: Evaluation, summary: Summary) -> dict[str, str]:
    """Words for each policy that was valued, in the order of the tables."""
    treated, control = treatments(summary)
    everyone = "everyone with a choice" if summary.eligibility else "everyone"
    names = {
        "rule": "following the rule",
        "treat_all": f"{treated} for {everyone}",
        "treat_none": f"{control} for {everyone}",
    }
    if "at_random" in evaluation.aipw.gain:
        names["at_random"] = "the same places, given out at random"
    names["observed"] = "care as observed"
    return names


def best_alike(evaluation: Evaluation) -> tuple[str, Estimate] | None:
    """The best way to treat everyone alike, which is the one over which the rule gains least, and that gain."""
    gains = evaluation.aipw.gain
    options = ("treat_none", "at_random" if "at_random" in gains else "treat_all")
    known = [(name, gain) for name in options if (gain := gains[name]) is not None]
    return min(known, key=lambda option: option[1].estimate, default=None)


def verdict(evaluation: Evaluation, summary: Summary) -> str:
    ate = evaluation.aipw.ate
    best = best_alike(evaluation)
    if ate is None or best is None:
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
    sentences = ["No evidence that tailoring beats treating everyone alike.", _on_average(ate, summary)]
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
    if sensitivity is None:
        return []
    subject, robustness = "the average effect", sensitivity.ate
    if evaluation.tailoring_helps:
        subject = "the gain from tailoring"
        robustness = min(sensitivity.gain.values(), key=lambda each: each.robustness_value)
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


def _on_average(ate: Estimate, summary: Summary) -> str:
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
