"""Chooses among rules of several forms: the first that no other clearly beats on held-out rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.policy.trials import Trial


@dataclass(frozen=True)
class Bar:
    """A rule beats another if its value is higher by `value_z` standard errors. It also does if it predicts Δ better
    by `prediction_z` of them, and that prediction says that it decides better."""

    value_z: float
    prediction_z: float


CLEAR = Bar(value_z=2.0, prediction_z=1.0)
# Among many subpopulations, some would pass the first bar by chance.
CLEAR_IN_A_SUBPOPULATION = Bar(value_z=3.0, prediction_z=1.5)
# With rare events, a rival's lead over a risk rule is mostly noise, and a switch loses much.
CLEAR_AGAINST_RISK = Bar(value_z=3.0, prediction_z=2.5)
# A gain under this share of the prediction's root mean square is not worth a rule that is harder to read.
_NEGLIGIBLE = 0.001


def choose(trial: Trial, order: Sequence[int], bars: Sequence[Bar]) -> int:
    """`order` lists the trial's rules, the most preferred first. If all are beaten, the best predictor is taken.

    `bars` has, for each rule, what it takes to beat it.
    """
    for rule in order:
        if not any(beats(trial, rival, rule, bars[rule]) for rival in order if rival != rule):
            return rule
    return min(order, key=lambda rule: trial.error(trial.prediction(rule)))


def beats(trial: Trial, rival: int, rule: int, bar: Bar) -> bool:
    if gains_clearly(trial, rival, rule, bar.value_z):
        return True
    by_rival, by_rule = trial.prediction(rival), trial.prediction(rule)
    less_error = trial.error(by_rule) - trial.error(by_rival)
    predicts_better = less_error > bar.prediction_z * trial.standard_error(2 * (by_rival - by_rule))
    predicted_gain = trial.mean(by_rival, trial.decisions[rival] - trial.decisions[rule])
    return bool(predicts_better and predicted_gain > _negligible(trial, rival))


def gains_clearly(trial: Trial, rival: int, rule: int, standard_errors: float) -> bool:
    switches = trial.decisions[rival] - trial.decisions[rule]
    least_gain = max(standard_errors * trial.standard_error(switches), _negligible(trial, rival))
    return trial.mean(trial.delta, switches) > least_gain


def _negligible(trial: Trial, rule: int) -> float:
    prediction = trial.prediction(rule)
    return _NEGLIGIBLE * float(np.sqrt(max(trial.mean(prediction, prediction), 0)))
