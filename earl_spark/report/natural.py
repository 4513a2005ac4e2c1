"""A gain in the units that a reader thinks in: events per 1,000 patients, days or dollars."""

from __future__ import annotations

import math
from dataclasses import dataclass

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.events import is_name_of_event
from earl_spark.report.numbers import decimals_for, rounded
from earl_spark.results.summary import Summary

PER = 1000
"""Risks are given per so many patients."""


@dataclass(frozen=True)
class Amount:
    """Such as "23 fewer", "patients with stroke, per 1,000" and "10 to 36 fewer"."""

    figure: str
    of_what: str
    interval: str

    def __str__(self) -> str:
        return f"{self.figure} {self.of_what} (95% interval: {self.interval})"


@dataclass(frozen=True)
class Units:
    """A gain times the `factor` is so many of the `unit`. It is called `if_better`, and a loss `if_worse`.

    A plain number of them, with no direction, is one of the `measure`.
    """

    factor: float
    unit: str
    if_better: str
    if_worse: str
    of_what: str
    measure: str

    @staticmethod
    def of(summary: Summary) -> Units:
        question = summary.question
        is_up = question.better == "higher"
        unit = f" {question.unit}" if question.unit else ""
        net = ", net of the treatment's cost" if question.has_treatment_cost else ""
        if is_risk(summary):
            # Being free of the event is the outcome, and its gain is told in events.
            words = ("more", "fewer") if is_up != question.event_free else ("fewer", "more")
            what = f"patients with {event_in_words(summary)}, per {PER:,}"
            return Units(PER, "", *words, of_what=what, measure=f"patients per {PER:,}")
        if question.event is not None and not question.event_free:
            words = ("more", "less") if is_up else ("less", "more")
            what = f"time free of {event_name(summary)} per patient, {by_horizon(summary)}{net}"
            return Units(1, unit, *words, of_what=what, measure=f"{question.unit or 'units of time'} per patient")
        words = ("higher", "lower") if is_up else ("lower", "higher")
        name = question.outcome_name or question.outcome
        if question.event_free:
            name = f"chance of no {(question.outcome_name or 'event').removeprefix('the ')} {by_horizon(summary)}"
        unit = "" if question.event_free else unit
        measure = f"{unit.strip() or f'units of {name}'} per patient"
        return Units(1, unit, *words, of_what=f"{name} per patient{net}", measure=measure)

    def scaled(self, gain: Estimate | None) -> Estimate | None:
        return None if gain is None else gain.times(self.factor)

    def size(self, gain: float) -> str:
        """Of a gain or a loss, to two digits."""
        amount = abs(gain * self.factor)
        return f"{rounded(amount, decimals_for(amount))} {self.measure}"

    def amount(self, gain: Estimate) -> Amount:
        gain = gain.times(self.factor)
        decimals = decimals_for(max(abs(gain.low), abs(gain.high)))
        middle, low, high = (rounded(abs(value), decimals) for value in (gain.estimate, gain.low, gain.high))
        if gain.low >= 0:
            interval = f"{low} to {high} {self.if_better}"
        elif gain.high <= 0:
            interval = f"{high} to {low} {self.if_worse}"
        else:
            interval = f"{low} {self.if_worse} to {high} {self.if_better}"
        direction = self.if_better if gain.estimate >= 0 else self.if_worse
        return Amount(f"{middle}{self.unit} {direction}", self.of_what, interval)

    def needed_to_treat(self, gain: Estimate, share_changed: float) -> Amount | None:
        """Of a risk, and rounded up. None unless the gain is clear."""
        if gain.low <= 0 or not share_changed:
            return None
        middle, fewest, most = (math.ceil(share_changed / each - 1e-9) for each in (gain.estimate, gain.high, gain.low))
        aim = "to prevent one event" if self.if_better == "fewer" else "for one more good outcome"
        return Amount(f"{middle:,}", f"patients must switch {aim}", f"{fewest:,} to {most:,}")


def is_risk(summary: Summary) -> bool:
    """Net of a cost, a gain is no longer a number of events. A summary of an earlier release does not tell."""
    has_risks = summary.review is not None and summary.review.outcome_kind == "risk"
    return has_risks and not summary.question.has_treatment_cost


def event_in_words(summary: Summary) -> str:
    """Of an outcome that is 0 or 1, or a time."""
    if summary.question.event is not None:
        return f"{event_name(summary)} {by_horizon(summary)}"
    if (name := summary.question.outcome_name) is not None:
        return name
    label = summary.data.outcome_label
    return summary.question.outcome if label is None else f"{summary.question.outcome} = {label}"


def event_name(summary: Summary) -> str:
    """A label that is a word, such as stroke, says more than its column does."""
    question, label = summary.question, summary.settings.get("event_label")
    if question.outcome_name is not None:
        return question.outcome_name
    if isinstance(label, str) and is_name_of_event(label):
        return label
    return "the event" if question.event == "event" else f"the event ({question.event})"


def by_horizon(summary: Summary) -> str:
    question = summary.question
    if question.unit is None:
        return f"up to {question.outcome} = {question.horizon:,g}"
    return f"within {question.horizon:,g} {question.unit}"
