"""Finds a cohort's guidelines one after another, and makes columns of them for the nuisance models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtri

from earl_spark.core.arms import indicators
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.basis import Family
from earl_spark.core.nuisance.evidence import Posterior, evidence_fit
from earl_spark.core.nuisance.guidelines.gate import Gate, term_values
from earl_spark.core.nuisance.guidelines.likelihood import Likelihood
from earl_spark.core.nuisance.guidelines.terms import Orders, best_conjunction, refined, with_best_limits, worth
from earl_spark.core.nuisance.ranks import Ranks, choose_ranks
from earl_spark.core.nuisance.screening import screen

_MOST_GUIDELINES = 3
# The columns most related to each response.
_COLUMNS_OF_A_RESPONSE = 40
_FEWEST_ROWS, _SEARCHED_ROWS = 500, 12_000
# The search keeps a gate soft. Then all the rows sharpen it, with less and less of a ridge.
_RIDGES = (0.02, 1e-3, 2e-5)
# A search starts from a gate whose score has this standard deviation, cut at the best of these quantiles. Beside a
# steep logistic curve it starts steeper, or it would add nothing.
_FIRST_DEVIATION, _FIRST_CUTS = 3.0, (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
# Twice the log likelihood ratio: of a guideline beyond the prices of its terms, and of its bearing on the treatment.
_LEAST_WORTH, _LEAST_STEERING = 10.0, 9.0
# A gate that is half open for this share of the rows is also tried as two, at these cuts and so many times as steep.
_HALF_OPEN, _TIER_CUTS, _TIER_STEEPNESS = 0.1, (-1.0, 1.0), 4.0
# One that stays half open for this share is a smooth curve, which the models fit better on their own.
_SMOOTH = 0.5
# A logistic curve is far from a line if the treatment's variances have this mean square, for a mean of 1.
_UNEVEN, _MOST_EXCESS_NOISE = 1.15, 3.0
_LOGISTIC_SCHEDULE = (1, 1, 1, 1, 1, 1)


@dataclass(frozen=True)
class Guidelines:
    """The `gates` read these design `columns`, on their `ranks`. The columns that they add have these `units`."""

    columns: Array
    ranks: Ranks
    gates: list[Gate]
    units: Array

    @property
    def width(self) -> int:
        return len(self.units)

    def added_columns(self, design: Design) -> Array:
        """(width, n): how far each gate is open, and its score, in which the models may find further tiers."""
        return _openings_and_scores(self.gates, _covariates(design.select(self.columns), self.ranks)) / self.units


def _openings_and_scores(gates: list[Gate], x: Array) -> Array:
    scores = np.array([gate.scores(x) for gate in gates])
    return np.vstack([expit(scores), scores])


def _covariates(design: Design, ranks: Ranks) -> Array:
    """(p, n), without the intercept. They are rounded, so that their last digits cannot lead a search elsewhere."""
    return ranks.apply(design).to_array().T[1:].astype(np.float32).astype(float, order="C")


@dataclass(frozen=True)
class GuidelineFinder:
    """Its response is the outcome, with NaN where that was not seen. The rows must be in a random order."""

    arms: int

    def fit(self, rows: NuisanceRows) -> Guidelines | None:
        if len(rows) < _FEWEST_ROWS:
            return None
        received = indicators(rows.arm, self.arms).T[1:] * 1.0
        responses = np.vstack([received, *_outcome_responses(rows.response)])
        searched = slice(_SEARCHED_ROWS)
        related = [screen(rows.x[searched], each[searched]).best(_COLUMNS_OF_A_RESPONSE) for each in responses]
        columns = np.unique(np.concatenate([[0], *related]))
        if len(columns) == 1:
            return None
        design = rows.x.select(columns)
        ranks = choose_ranks(design[searched])
        x = _covariates(design, ranks)
        search = _Search(x[:, searched].copy(), responses[:, searched], len(received))
        if gates := search.gates():
            gates = (search if len(rows) <= _SEARCHED_ROWS else _Search(x, responses, len(received))).sharpened(gates)
        if not (gates := list(filter(search.is_guideline, gates))):
            return None
        openings, scores = np.split(_openings_and_scores(gates, x), 2)
        # A gate then spans about as much as a standardized flag does.
        units = np.append(np.ptp(openings, axis=1) / 2, scores.std(axis=1))
        return Guidelines(columns, ranks, gates, units[:, None] + 1e-9)


def _steers(gate: Gate, of_treatment: Likelihood) -> bool:
    return of_treatment.gain(gate.openings(of_treatment.x)) > _LEAST_STEERING


def _share_half_open(gate: Gate, x: Array) -> float:
    """Of the rows, in the middle three fifths of the range of its openings."""
    openings = gate.openings(x)
    return float(np.mean(np.abs(openings - (openings.min() + openings.max()) / 2) < 0.3 * np.ptp(openings)))


def _outcome_responses(outcome: Array) -> list[Array]:
    """The outcome's normal scores, which no outlier can sway, and whether it was seen."""
    is_seen = ~np.isnan(outcome)
    _, indices, counts = np.unique(outcome[is_seen], return_inverse=True, return_counts=True)
    normal_scores = np.zeros(len(outcome))
    normal_scores[is_seen] = ndtri((np.cumsum(counts) - counts / 2) / max(counts.sum(), 1))[indices]
    return [normal_scores] if is_seen.all() else [normal_scores, is_seen * 1.0]


def _logistic_curves(x: Array, received: Array) -> tuple[list[Array], float]:
    """The chances (n,) of those arms whose logistic regression is far from a line, and the excess noise near a cut.

    Without them a gate would become that curve, and then learn by heart who was treated where the chances are even.
    """
    design, count = Design(np.vstack([np.ones(x.shape[1]), x]).T), x.shape[1]
    families = np.append(Family.INTERCEPT, np.full(len(x), Family.LINE))
    curves, excess_noise = [], 1.0
    for got in received:
        rows = NuisanceRows(design, np.zeros(count, int), got, np.ones(count), np.arange(count))
        _, scores = evidence_fit(rows, "logit", Posterior.first(families), _LOGISTIC_SCHEDULE)
        variances = expit(scores) * expit(-scores)
        if (unevenness := float(np.mean(variances**2) / np.mean(variances) ** 2)) > _UNEVEN:
            curves.append(expit(scores))
            excess_noise = max(excess_noise, unevenness**2)
    return curves, min(excess_noise, _MOST_EXCESS_NOISE)


class _Search:
    """Of the `responses` (k, n), so many are of the `treatment`, and they come first."""

    def __init__(self, x: Array, responses: Array, treatment: int) -> None:
        self._x, self._orders = x, Orders.of(x)
        self._plain_terms = ((), *((self._orders.plain_factor(covariate),) for covariate in range(len(x))))
        lines = term_values(self._plain_terms, x)
        self._directions = np.linalg.lstsq(lines @ lines.T, lines @ responses.T, rcond=1e-9)[0].T
        additive = np.vstack([lines, x[list(self._orders.by_covariate)] ** 2])
        curves, excess_noise = _logistic_curves(x, responses[:treatment])
        additive = np.vstack([additive, *curves])
        self._likelihood = Likelihood.of(x, additive, responses, _RIDGES[0], excess_noise)
        self._of_treatment = Likelihood.of(x, additive, responses[:treatment], _RIDGES[0], excess_noise)

    def gates(self) -> list[Gate]:
        gates: list[Gate] = []
        while len(gates) < _MOST_GUIDELINES and (gate := self._next_gate(gates)) is not None:
            gates = self._backfitted([*gates, gate]) if gates else self._in_tiers(gate)
        return gates

    def is_guideline(self, gate: Gate) -> bool:
        return _steers(gate, self._of_treatment) and _share_half_open(gate, self._x) < _SMOOTH

    def _in_tiers(self, gate: Gate) -> list[Gate]:
        """The gate, or two sharper ones on its score: one soft gate is what two cuts first look like."""
        if _share_half_open(gate, self._x) < _HALF_OPEN:
            return [gate]
        tiers = self._backfitted([gate.cut_at(cut, _TIER_STEEPNESS) for cut in _TIER_CUTS])
        return max([gate], tiers, key=self._worth)

    def _backfitted(self, gates: list[Gate]) -> list[Gate]:
        """Each in turn is refined beside the others."""
        for index in range(len(gates)):
            likelihood = self._beside(self._likelihood, gates[:index] + gates[index + 1 :])
            gates[index] = refined(gates[index], likelihood, self._orders, rounds=4, with_products=True)
        return gates

    def _worth(self, gates: list[Gate]) -> float:
        return sum(worth(gate, self._beside(self._likelihood, gates[:index])) for index, gate in enumerate(gates))

    def sharpened(self, gates: list[Gate]) -> list[Gate]:
        gates = list(gates)
        for index, gate in enumerate(gates):
            beside_others = self._beside(self._likelihood, gates[:index] + gates[index + 1 :])
            if self._x.shape[1] > _SEARCHED_ROWS:
                gate = refined(gate, beside_others, self._orders, rounds=3, with_products=True)
            for ridge in _RIDGES[1:]:
                likelihood = replace(beside_others, ridge=ridge)
                gate = with_best_limits(likelihood.fitted(gate, steps=10), likelihood, self._orders)
            gates[index] = gate
        return gates

    def _next_gate(self, earlier: list[Gate]) -> Gate | None:
        likelihood, of_treatment = (self._beside(each, earlier) for each in (self._likelihood, self._of_treatment))
        scores = [*(Gate(self._plain_terms, direction) for direction in self._directions), *earlier]
        starts = [likelihood.fitted(self._best_cut(score, likelihood), steps=8) for score in scores]
        if not (starts := [start for start in starts if _steers(start, of_treatment)]):
            return None
        gate = max(starts, key=lambda start: likelihood.gain(start.openings(self._x)) - 2 * len(start.terms))
        gate = refined(gate, likelihood, self._orders, rounds=8, with_products=False)
        if worth(gate, likelihood) < _LEAST_WORTH or not _steers(gate, of_treatment):
            return None
        gate = refined(gate, likelihood, self._orders, rounds=8, with_products=True)
        if (conjunction := best_conjunction(gate, likelihood)) is None:
            return gate
        conjunction = refined(conjunction, likelihood, self._orders, rounds=3, with_products=True)
        return max(gate, conjunction, key=lambda each: worth(each, likelihood))

    def _best_cut(self, gate: Gate, likelihood: Likelihood) -> Gate:
        scores = gate.scores(self._x)
        steepness = _FIRST_DEVIATION * likelihood.excess_noise / (scores.std() + 1e-9)
        cut = max(np.quantile(scores, _FIRST_CUTS), key=lambda cut: likelihood.gain(expit(steepness * (scores - cut))))
        return gate.cut_at(cut, steepness)

    def _beside(self, likelihood: Likelihood, gates: list[Gate]) -> Likelihood:
        """With these gates among the additive terms."""
        return likelihood.beside(np.array([gate.openings(self._x) for gate in gates])) if gates else likelihood
