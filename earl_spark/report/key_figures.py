"""What the change that a run weighs would gain, and for how many. It takes a shareable summary."""

from __future__ import annotations

from dataclasses import dataclass

from earl_spark.report.advice import Advice
from earl_spark.report.decisions import first_decision
from earl_spark.report.natural import Amount, Units, is_risk
from earl_spark.report.numbers import count, percent
from earl_spark.report.policies import arm_words, is_of_two_arms, treatments
from earl_spark.results.summary import Summary


@dataclass(frozen=True)
class KeyFigure:
    title: str
    figure: str
    of_what: str
    detail: str

    @staticmethod
    def of(title: str, amount: Amount) -> KeyFigure:
        return KeyFigure(title, amount.figure, amount.of_what, f"95% interval: {amount.interval}")


def key_figures(advice: Advice, summary: Summary) -> list[KeyFigure]:
    if advice.gain is None:
        return [] if advice.tone == "stop" else _average_effect(summary)
    units = Units.of(summary)
    figures = [KeyFigure.of("Against today's care", units.amount(advice.gain))]
    figures += _what_changes(advice, summary)
    if (over_lottery := summary.delivered.aipw.gain.get("at_random")) is not None:
        rivals = {"by lot": over_lottery, "by highest risk": summary.delivered.aipw.gain.get("highest_risk")}
        return figures + [
            KeyFigure.of(f"Against choosing as many {how}", units.amount(gain)) for how, gain in rivals.items() if gain
        ]
    # A weighted gain, or one of several decisions, is not spread over the rows that the first would change.
    if not advice.n_changed or summary.has_several_stages or summary.settings["sample_weight"]:
        return figures
    share = advice.n_changed / summary.data.n
    if not is_risk(summary):
        amount = units.amount(advice.gain.times(1 / share))
        return [*figures, KeyFigure.of("For each patient who changes", amount)]
    needed = units.needed_to_treat(advice.gain, share)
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
        title += ", without the sample weights" if summary.settings["sample_weight"] else ""
        of_what = f"of {rows:,} patients ({percent(advice.n_changed / rows)}) would switch treatment"
        return [KeyFigure(title, count(advice.n_changed), of_what, _moves_in_words(first) if advice.is_of_rule else "")]
    if summary.has_several_stages and not advice.is_of_rule:
        return [KeyFigure(title, "", "how many would switch is not counted for a fixed sequence", "")]
    return [KeyFigure(title, "", "how many would switch is hidden, to protect a count under 11", shares)]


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
        return "of all patients, " + ", ".join(f"{percent(arm.share_recommended)} {names[arm.arm]}" for arm in shown)
    if evaluation.share_treated is None:
        return ""
    got = summary.whole.n_treated
    today = "" if got is None else f", and {percent(got / summary.data.n)} did"
    return f"{percent(evaluation.share_treated)} would get {treatments(summary)[0]}{today}"
