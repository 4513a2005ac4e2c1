"""The one verdict of a run: what to do, what that changes and gains, and how sure it is. From a shareable summary."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

from earl_spark.core.inference.intervals import DETECTABLE, Estimate
from earl_spark.data.counts import is_small
from earl_spark.report.natural import Amount, Units, is_risk, needed_to_treat
from earl_spark.report.numbers import count, percent
from earl_spark.report.policies import alternatives, arm_words, best_alike, is_of_two_arms, sequence_words, treatments
from earl_spark.report.words import sensitivity_in_words, verdict
from earl_spark.results.groups import Evaluation
from earl_spark.results.summary import Summary

Tone = Literal["act", "hold", "stop"]


@dataclass(frozen=True)
class Advice:
    """Unless it says to stop, it may weigh a change of care: the rule, if it `is_of_rule`, or else treating alike.

    That change has a `gain` over today's care, and gives `n_changed` patients another treatment than they got.
    """

    tone: Tone
    headline: str
    reason: str
    is_of_rule: bool = False
    gain: Estimate | None = None
    n_changed: int | None = None


@dataclass(frozen=True)
class KeyFigure:
    title: str
    figure: str
    of_what: str
    detail: str

    @staticmethod
    def of(title: str, amount: Amount) -> KeyFigure:
        return KeyFigure(title, amount.figure, amount.of_what, f"95% interval: {amount.interval}")


def advise(summary: Summary) -> Advice:
    """The stored verdict compares ways of treating. Advice must also beat today's care, which may already tailor."""
    evaluation = summary.delivered
    evidence = verdict(evaluation, summary)
    best = best_alike(evaluation)
    if evaluation.withheld_by or best is None:
        return Advice("stop", "Do not act on this result.", evidence)
    gain = evaluation.aipw.gain.get("observed")
    rule = "the rules" if summary.has_several_stages else "the guideline" if _is_guideline(summary) else "the rule"
    of_rule = Advice("act", f"Follow {rule}.", evidence, is_of_rule=True, gain=gain, n_changed=_n_changed(summary))
    if evaluation.tailoring_helps:
        policy, over_alike = best
        reason = (
            "Tailoring beats treating everyone alike. Against the best such choice, "
            f"{alternatives(evaluation, summary)[policy]}, the rule means {Units.of(summary).amount(over_alike)}."
        )
        of_rule = replace(of_rule, reason=reason)
    if summary.question.max_share is not None and evaluation.verdict in ("tailor", "treat_all"):
        return _under_a_cap(of_rule, summary)
    if evaluation.tailoring_helps:
        return _unless_today_is_as_good(of_rule, rule)
    if (choice := _for_everyone(evaluation, summary)) is not None:
        advice = Advice("act", f"Give {choice}.", evidence)
        if (alike := evaluation.treating_alike) is not None:
            advice = replace(advice, gain=alike.gain, n_changed=alike.n_changed)
        return _unless_today_is_as_good(advice, f"giving {choice}")
    if gain is not None and gain.low > 0:
        headline = f"No firm advice: {rule} may beat today's care, but so may treating everyone alike."
        if evaluation.gives_only is not None:
            headline = (
                f"No firm advice: the data only lean toward {arm_words(summary)[evaluation.gives_only]} for everyone."
            )
        return replace(of_rule, tone="hold", headline=headline)
    return Advice("hold", "Keep today's care: the data show no better choice.", evidence)


def _is_guideline(summary: Summary) -> bool:
    return summary.evaluated is not None and summary.evaluated.guideline is not None


def _under_a_cap(of_rule: Advice, summary: Summary) -> Advice:
    """Today's care may use more places than there are, so it is no option."""
    places = f"Give {treatments(summary)[0]} to at most {percent(summary.question.max_share)} of patients"
    if summary.delivered.tailoring_helps:
        return replace(of_rule, headline=f"{places}, and choose them by the rule.")
    return replace(of_rule, headline=f"{places}. The rule is not shown to choose them better than a lottery.")


def _unless_today_is_as_good(advice: Advice, change: str) -> Advice:
    if advice.gain is None or advice.gain.low > 0:
        return advice
    if advice.gain.high < 0:
        return replace(advice, tone="hold", headline=f"Keep today's care: it does better than {change}.")
    return replace(
        advice, tone="hold", headline=f"No clear case for a change: {change} may do no better than today's care."
    )


def _for_everyone(evaluation: Evaluation, summary: Summary) -> str | None:
    """Such as "aspirin to everyone", if the verdict is that."""
    if evaluation.best_sequence is not None:
        is_limited = any(stage.when or stage.eligibility for stage in summary.stages or [])
        return f"everyone {sequence_words(evaluation.best_sequence, summary)}{', where due and allowed' * is_limited}"
    everyone = "everyone whom eligibility leaves that choice" if summary.eligibility else "everyone"
    if evaluation.best_arm is not None:
        return f"{arm_words(summary)[evaluation.best_arm]} to {everyone}"
    if evaluation.verdict in ("treat_all", "treat_none"):
        return f"{treatments(summary)[evaluation.verdict == 'treat_none']} to {everyone}"
    return None


def first_decision(summary: Summary) -> Summary:
    return summary.of_stage(summary.stages[0]) if summary.stages and summary.has_several_stages else summary


def _n_changed(summary: Summary) -> int | None:
    return first_decision(summary).delivered.n_changed


def key_figures(advice: Advice, summary: Summary) -> list[KeyFigure]:
    if advice.gain is None:
        return [] if advice.tone == "stop" else _average_effect(summary)
    units = Units.of(summary)
    figures = [KeyFigure.of("Against today's care", units.amount(advice.gain))]
    figures += _what_changes(advice, summary)
    if (over_lottery := summary.delivered.aipw.gain.get("at_random")) is not None:
        return [*figures, KeyFigure.of("Against a lottery for the places", units.amount(over_lottery))]
    # A weighted gain, or one of several decisions, is not spread over the rows that the first would change.
    if not advice.n_changed or summary.has_several_stages or summary.settings["sample_weight"]:
        return figures
    share = advice.n_changed / summary.data.n
    if not is_risk(summary):
        amount = units.amount(advice.gain.times(1 / share))
        return [*figures, KeyFigure.of("For each patient who changes", amount)]
    needed = needed_to_treat(advice.gain, share)
    return figures if needed is None else [*figures, KeyFigure.of("Number needed to treat", needed)]


def _average_effect(summary: Summary) -> list[KeyFigure]:
    """Where nothing is advised, its interval tells how large a difference is still possible."""
    effect = summary.delivered.aipw.ate
    if effect is None or not is_of_two_arms(summary.delivered):
        return []
    treated, control = treatments(summary)
    benefit = effect if summary.question.better == "higher" else -effect
    return [KeyFigure.of(f"On average, {treated} against {control}", Units.of(summary).amount(benefit))]


def _what_changes(advice: Advice, summary: Summary) -> list[KeyFigure]:
    first, rows = first_decision(summary), summary.data.n
    title = "What changes at the first decision" if summary.has_several_stages else "What changes"
    shares = _shares_in_words(first) if advice.is_of_rule else ""
    if advice.n_changed is not None:
        of_what = f"of {rows:,} patients ({percent(advice.n_changed / rows)}) would get another treatment"
        return [KeyFigure(title, count(advice.n_changed), of_what, _moves_in_words(first) if advice.is_of_rule else "")]
    return (
        [KeyFigure(title, "", shares, "The number who change is hidden, to protect a count under 11.")]
        if shares
        else []
    )


def _moves_in_words(summary: Summary) -> str:
    moves = summary.delivered.recommended_by_observed
    if moves is None or summary.data.arms is not None:
        return _shares_in_words(summary)
    treated, control = treatments(summary)
    by_arm = {treated: moves["control"]["treated"], control: moves["treated"]["control"]}
    return ", and ".join(f"{rows:,} to {arm}" for arm, rows in by_arm.items() if rows)


def _shares_in_words(summary: Summary) -> str:
    evaluation = summary.delivered
    if summary.data.arms is not None:
        names = arm_words(summary)
        shown = [arm for arm in evaluation.arms or [] if arm.share_recommended is not None]
        return ", ".join(f"{percent(arm.share_recommended)} would get {names[arm.arm]}" for arm in shown)
    if evaluation.share_treated is None:
        return ""
    got = summary.whole.n_treated
    today = "" if got is None or is_small(got) else f", and {percent(got / summary.data.n)} did"
    return f"{percent(evaluation.share_treated)} would get {treatments(summary)[0]}{today}"


def how_sure(summary: Summary) -> list[str]:
    """The checks, the sensitivity and the power, in a sentence or two each."""
    evaluation = summary.delivered
    sentences = [_checks_in_words(summary), _design_in_words(summary)]
    # An unclear result has nothing to explain away.
    if evaluation.verdict not in ("withheld", "unclear") and not is_randomized(summary):
        by_stage = "How strong a hidden confounder would have to be is told for each decision, with the checks."
        sentences.append(
            by_stage if summary.has_several_stages else " ".join(sensitivity_in_words(evaluation, summary))
        )
    if detectable := detectable_gain(evaluation):
        size = Units.of(summary).size(detectable)
        sentences.append(f"The smallest gain from tailoring that this cohort could reliably detect is about {size}.")
    return [sentence for sentence in sentences if sentence]


def _checks_in_words(summary: Summary) -> str:
    checks = summary.checks or []
    codes = {
        "failed": summary.failed_checks,
        "failed and was waived": summary.waived_checks,
        "gave a warning": [check.code for check in checks if check.status == "warn" and not check.waived],
    }
    others = [f"{', '.join(listed)} {what}" for what, listed in codes.items() if listed]
    if not others:
        return f"All {len(checks)} checks of the data and the models passed." if checks else ""
    return f"Of {len(checks)} checks, {sum(check.status == 'pass' for check in checks)} passed; {'; '.join(others)}."


def is_randomized(summary: Summary) -> bool:
    """The settings give every patient one known chance of each treatment."""
    by_stage = [stage.settings for stage in summary.stages or []] or [summary.settings]
    return all(settings["propensity"]["constant"] is not None for settings in by_stage)


def _design_in_words(summary: Summary) -> str:
    if is_randomized(summary):
        return "The settings say that treatment was assigned at random."
    return "The result holds only if the covariates capture all that steered both the treatment and the outcome."


def detectable_gain(evaluation: Evaluation) -> float | None:
    """The gain over treating alike that would be found four times in five.

    A rule that hardly tailors has a gain with hardly any error, which says nothing of what was missed. So unless
    tailoring was found, this is for a rule that moves at least half of the patients off the best single treatment.
    """
    if (best := best_alike(evaluation)) is None:
        return None
    error = best[1].se
    if not evaluation.tailoring_helps:
        errors = [effect.se] if (effect := evaluation.least_sure_effect) is not None else []
        errors += [fixed.gain.se for fixed in evaluation.sequences or [] if fixed.gain is not None]
        error = max(error, max(errors, default=0) * math.sqrt(1 / 2))
    return DETECTABLE * error
