"""The one verdict of a run, as what to do. It takes a shareable summary."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from earl_spark.core.inference.intervals import Estimate
from earl_spark.report.decisions import first_decision
from earl_spark.report.natural import Units
from earl_spark.report.numbers import percent
from earl_spark.report.policies import alternatives, arm_words, best_alike, sequence_words, treatments
from earl_spark.report.words import verdict
from earl_spark.results.summary import Summary

Tone = Literal["act", "hold", "stop"]


@dataclass(frozen=True)
class Advice:
    """Unless it says to stop, it may weigh a change of care: the rule, if it `is_of_rule`, or else treating alike.

    That change has a `gain` over today's care, and gives `n_changed` patients another treatment than they got.
    The `rule_agrees` with treating alike if it gives everyone just that treatment.
    """

    tone: Tone
    headline: str
    reason: str
    is_of_rule: bool = False
    gain: Estimate | None = None
    n_changed: int | None = None
    rule_agrees: bool = False

    @property
    def follows_rule(self) -> bool:
        return (self.is_of_rule or self.rule_agrees) and self.tone == "act"


def advise(summary: Summary) -> Advice:
    """The stored verdict compares ways of treating. Advice must also beat today's care, which may already tailor."""
    evaluation = summary.delivered
    if evaluation.withheld_by or best_alike(evaluation) is None:
        return Advice("stop", "Do not act on this result.", verdict(evaluation, summary))
    if evaluation.verdict == "treat_all" and summary.question.max_share is not None:
        lottery = "The rule is not shown to choose them better than a lottery."
        return _against_today(_of_rule(summary, f"{_within_the_cap(summary)}. {lottery}"), "the rule", summary)
    if evaluation.tailoring_helps:
        headline = f"Follow {_rule_name(summary)}."
        if summary.question.max_share is not None:
            headline = f"{_within_the_cap(summary)}, and choose them by the rule."
        return _against_today(_of_rule(summary, headline), _rule_name(summary), summary)
    if evaluation.verdict in ("treat_all", "treat_none", "fixed_sequence"):
        choice = _for_everyone(summary)
        return _against_today(_of_treating_alike(summary, f"Give {choice}."), f"giving {choice}", summary)
    return _without_a_clear_best(summary)


def _rule_name(summary: Summary) -> str:
    if summary.evaluated is not None and summary.evaluated.guideline is not None:
        return "the guideline"
    return "the rules" if summary.has_several_stages else "the rule"


def _within_the_cap(summary: Summary) -> str:
    return f"Give {treatments(summary)[0]} to at most {percent(summary.question.max_share)} of patients"


def _of_rule(summary: Summary, headline: str) -> Advice:
    evaluation = summary.delivered
    reason = verdict(evaluation, summary)
    if evaluation.tailoring_helps and (best := best_alike(evaluation)) is not None:
        policy, gain = best
        alike = alternatives(evaluation, summary)[policy]
        reason = (
            f"Tailoring beats treating everyone alike. The best such choice is {alike}, "
            f"and against that {_rule_name(summary)} would mean {Units.of(summary).amount(gain)}."
        )
    changed = first_decision(summary).delivered.n_changed
    return Advice("act", headline, reason, True, gain=evaluation.aipw.gain.get("observed"), n_changed=changed)


def _of_treating_alike(summary: Summary, headline: str) -> Advice:
    advice = Advice("act", headline, _without_the_rule(summary), rule_agrees=_rule_treats_as_advised(summary))
    if (alike := summary.delivered.treating_alike) is None:
        return advice
    if alike.next_best:
        next_best = ", or else ".join(arm_words(summary)[arm] for arm in alike.next_best)
        advice = replace(advice, reason=f"{advice.reason} Where it is ruled out, give {next_best}.")
    return replace(advice, gain=alike.gain, n_changed=alike.n_changed)


def _rule_treats_as_advised(summary: Summary) -> bool:
    evaluation = summary.delivered
    if evaluation.best_sequence is not None:
        by_stage = [summary.of_stage(stage).delivered.gives_only for stage in summary.stages or []]
        return by_stage == evaluation.best_sequence
    alike = evaluation.treating_alike
    return alike is not None and evaluation.gives_only is not None and evaluation.gives_only == alike.arm


def _without_the_rule(summary: Summary) -> str:
    """Whoever asked for a rule to be evaluated must hear how it does, even where the advice is another."""
    evaluation = summary.delivered
    reason, gain = verdict(evaluation, summary), evaluation.aipw.gain.get("observed")
    if summary.evaluated is None or gain is None:
        return reason
    amount = Units.of(summary).amount(gain)
    return f"{reason} Against today's care, following {_rule_name(summary)} would mean {amount}."


def _for_everyone(summary: Summary) -> str:
    """Such as "aspirin to everyone": the best way to treat alike."""
    evaluation = summary.delivered
    if evaluation.best_sequence is not None:
        is_limited = any(stage.when or stage.eligibility for stage in summary.stages or [])
        limits = ", where due and allowed" if is_limited else ""
        return f"everyone {sequence_words(evaluation.best_sequence, summary)}{limits}"
    everyone = "everyone who may have it" if summary.eligibility else "everyone"
    arm = evaluation.best_arm if evaluation.treating_alike is None else evaluation.treating_alike.arm
    if arm is not None:
        return f"{arm_words(summary)[arm]} to {everyone}"
    treated, control = treatments(summary)
    return f"{treated if evaluation.verdict == 'treat_all' else control} to {everyone}"


def _today_passes_the_cap(summary: Summary) -> bool:
    cap, treated = summary.question.max_share, summary.whole.n_treated
    return cap is not None and treated is not None and treated > cap * summary.data.n


def _against_today(advice: Advice, change: str, summary: Summary) -> Advice:
    if _today_passes_the_cap(summary):
        return replace(advice, reason=f"{advice.reason} {_why_not_today(summary)}")
    if advice.gain is None or advice.gain.low > 0:
        return advice
    headline = f"No clear case for a change: {change} may do no better than today's care."
    if advice.gain.high < 0:
        headline = f"Keep today's care: it does better than {change}."
    return replace(advice, tone="hold", headline=headline)


def _why_not_today(summary: Summary) -> str:
    share = percent((summary.whole.n_treated or 0) / summary.data.n)
    return (
        f"Today {share} get it, which the cap does not allow, so any loss against today's care includes the cap's own."
    )


def _without_a_clear_best(summary: Summary) -> Advice:
    evaluation, rule = summary.delivered, _rule_name(summary)
    if _today_passes_the_cap(summary):
        headline = f"No firm advice: the data do not show who should get {treatments(summary)[0]}."
        return Advice("hold", headline, f"{_without_the_rule(summary)} Today's care treats more than the cap allows.")
    alike, gain = evaluation.treating_alike, evaluation.aipw.gain.get("observed")
    if alike is not None and alike.gain.low > 0:
        headline = (
            f"No firm advice: giving {_for_everyone(summary)} beats today's care, but may not be the best choice."
        )
        return replace(_of_treating_alike(summary, headline), tone="hold")
    if gain is not None and gain.low > 0:
        headline = f"No firm advice: {rule} may beat today's care, but so may treating everyone alike."
        return replace(_of_rule(summary, headline), tone="hold")
    # No fixed sequence has been set against today's care.
    finding = "the rules are not shown to do better" if summary.has_several_stages else "the data show no better choice"
    return Advice("hold", f"Keep today's care: {finding}.", _without_the_rule(summary))
