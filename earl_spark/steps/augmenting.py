"""From predictions to AIPW scores: the clipping, what labels rule out, the costs and eligibility."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import FREE, clipped, indicators, of_arm
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import aipw_scores
from earl_spark.data.encoding import Patients
from earl_spark.data.label_book import LabelBook


@dataclass(frozen=True)
class Augmenting:
    """What a block's scores of any outcome share. The propensities are (n, K), before and after clipping."""

    patients: Patients
    unclipped: Array
    propensities: Array
    reach: Array | None
    sign: float

    @staticmethod
    def of(patients: Patients, propensities: Array, reach: Array | None, clip: float, sign: float) -> Augmenting:
        return Augmenting(patients, propensities, clipped(propensities, clip), reach, sign)

    def scores(self, outcome: Array, predictions: Array) -> Array:
        """(n, K), before any cost."""
        # A propensity of 0 gives no finite score. Such rows are counted, and refused after the pass.
        with np.errstate(all="ignore"):
            return aipw_scores(self.patients.arm, outcome, self.propensities, predictions, self.reach)

    def net(self, scores: Array, predictions: Array) -> Array:
        """Net of cost. A row with no choice has its one arm's score in every arm, so that it favours no rule.

        An arm that is ruled out has only its prediction, since the few who got it anyway would add much noise.
        """
        patients = self.patients
        net = scores.copy(order="F") if patients.allowed is None else np.where(patients.allowed, scores, predictions)
        if patients.costs is not None:
            net -= self.sign * patients.costs
        is_forced = patients.forced != FREE
        net[is_forced] = of_arm(net[is_forced], patients.forced[is_forced])[:, None]
        return net


def within_labels(propensities: Array, patients: Patients, book: LabelBook) -> Array:
    """A row could get only the arms that its labels gave to anyone. If that is just one, it was sure to get that."""
    arms = propensities.shape[1]
    compared = book.compared(patients.labels, arms)
    if compared.all():
        return propensities
    possible = compared * propensities
    if arms > 2:
        possible /= np.maximum(possible.sum(axis=1, keepdims=True), 1e-300)
    return np.where(compared.any(axis=1, keepdims=True), possible, indicators(patients.arm, arms))


def net_of_cost(outcome: Array, patients: Patients, sign: float) -> Array:
    return outcome if patients.costs is None else outcome - sign * of_arm(patients.costs, patients.arm)
