"""Chooses a gate's terms stepwise: lines, steps at any limit, and products of up to three of those."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.special import expit

from earl_spark.core.design import Array
from earl_spark.core.nuisance.guidelines.gate import Factor, Gate, Term, term_values
from earl_spark.core.nuisance.guidelines.likelihood import Likelihood, orthonormal

# What each factor must add to twice the log likelihood. A product has more rivals, and so has a higher price.
_PRICE, _PRICE_OF_FURTHER_FACTOR = 9.0, 3.0
# A term is tried if a score test gives it this share of its price.
_PROMISING = 2 / 3
_MOST_FACTORS, _ADDED_IN_A_ROUND, _MOST_STEMS = 3, 3, 16
_LIMITS_TRIED = 32
_STEPS = 4
# The rows near the cut that nominate terms.
_MOST_NOMINATING = 6000
# A conjunction's first amount.
_SHARP = 8.0


@dataclass(frozen=True)
class Orders:
    """For each covariate with over two values, the rows in its order. `middles` (p,) part the others' two values."""

    by_covariate: dict[int, Array]
    middles: Array

    @staticmethod
    def of(x: Array) -> Orders:
        low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
        numbers = np.flatnonzero(((x > low) & (x < high)).any(axis=1)).tolist()
        return Orders({covariate: np.argsort(x[covariate]) for covariate in numbers}, (low + high)[:, 0] / 2)

    def plain_factor(self, covariate: int) -> Factor:
        """A number's line, or a flag."""
        return Factor(covariate, None if covariate in self.by_covariate else float(self.middles[covariate]))


def price(term: Term) -> float:
    return _PRICE + _PRICE_OF_FURTHER_FACTOR * (len(term) - 1)


def worth(gate: Gate, likelihood: Likelihood) -> float:
    """Its merit, less the prices of its terms."""
    return likelihood.merit(gate.amounts, term_values(gate.terms, likelihood.x)) - sum(map(price, gate.terms))


def refined(gate: Gate, likelihood: Likelihood, orders: Orders, rounds: int, with_products: bool) -> Gate:
    """Each round adds terms, moves the limits and drops terms, until one brings nothing."""
    best, best_worth = gate, worth(gate, likelihood)
    for _ in range(rounds):
        gate = likelihood.fitted(gate.adding(_promising_terms(gate, likelihood, orders, with_products)), _STEPS)
        gate = likelihood.fitted(with_best_limits(gate, likelihood, orders), _STEPS)
        gate = likelihood.fitted(_without_weak_terms(gate, likelihood), _STEPS)
        new_worth = worth(gate, likelihood)
        if new_worth < best_worth + 1:
            break
        best, best_worth = gate, new_worth
    return best


def best_conjunction(gate: Gate, likelihood: Likelihood) -> Gate | None:
    """A gate for "all of" some of this one's limits, or for "any of", which is the same with every side turned.

    The stepwise search reaches a product only by way of its parts, and often cannot drop them again.
    """

    def sides(factor: Factor) -> list[Factor]:
        return [] if factor.limit is None else [factor._replace(is_above=side) for side in (True, False)]

    def worth_of(term: Term) -> float:
        return likelihood.gain(term_values([term], likelihood.x)[0]) - price(term)

    factors = list(dict.fromkeys(side for term in gate.terms for factor in term for side in sides(factor)))
    pairs = dict.fromkeys(pair for term in gate.terms for pair in combinations(term, 2))
    candidates: list[Term] = [sided for first, second in pairs for sided in product(sides(first), sides(second))]
    best: Term = ()
    while candidates and worth_of(longer := max(candidates, key=worth_of)) > worth_of(best):
        best = longer
        candidates = [(*best, factor) for factor in factors]
    return Gate(((), best), _SHARP * np.array([-0.5, 1])) if best else None


def _promising_terms(gate: Gate, likelihood: Likelihood, orders: Orders, with_products: bool) -> list[Term]:
    """By score tests beside the gate's own terms, one after another."""
    around = likelihood.linearized(gate.openings(likelihood.x))
    near = around.near_cut
    near = near[np.sort(np.argsort(-np.abs(around.slopes[near]), kind="stable")[:_MOST_NOMINATING])]
    if not len(near):
        return []
    x, slopes = likelihood.x.take(near, axis=1), around.slopes[near]
    known = orthonormal(np.vstack([term_values(gate.terms, x) * slopes, around.direction[near]]))
    residuals = around.residuals[near] - (known @ around.residuals[near]) @ known
    scan = _Scan(x, Orders.of(x), known, residuals, likelihood.ridge)
    stems = _stems(gate) if with_products else [()]
    nominees = [
        (*stem, factor)
        for stem, on_stem in zip(stems, term_values(stems, x) * slopes, strict=True)
        for factor in scan.best_factors(on_stem, orders, both_sides=bool(stem))
    ]
    prices = np.array([price(term) for term in nominees])
    columns = term_values(nominees, x) * slopes
    columns -= (columns @ known.T) @ known
    chosen = []
    for _ in range(_ADDED_IN_A_ROUND if nominees else 0):
        squares = np.einsum("kn,kn->k", columns, columns) + likelihood.ridge
        surplus = (columns @ residuals) ** 2 / squares - _PROMISING * prices
        best = int(surplus.argmax())
        if surplus[best] <= 0:
            break
        chosen.append(nominees[best])
        columns -= np.outer(columns @ columns[best] / squares[best], columns[best])
    return chosen


def _stems(gate: Gate) -> list[Term]:
    """What a new factor may multiply: one of the largest terms, or such a term's opposite, or its part."""
    stems: dict[Term, None] = {(): None}
    for index in np.argsort(-np.abs(gate.amounts[1:]), kind="stable"):
        term = gate.terms[1 + index]
        if len(term) < _MOST_FACTORS:
            stems[term] = None
        if len(term) > 1:
            stems |= {term[:at] + term[at + 1 :]: None for at in range(len(term))}
    return list(stems)[:_MOST_STEMS]


class _Scan:
    """Score tests of one more factor, on some rows. The `residuals` are orthogonal to the `known` columns (k, n)."""

    def __init__(self, x: Array, orders: Orders, known: Array, residuals: Array, ridge: float) -> None:
        self._x, self._ridge = x, ridge
        self._against = np.vstack([residuals, known])
        self._bins = {covariate: _bins(x[covariate], order) for covariate, order in orders.by_covariate.items()}

    def best_factors(self, on_stem: Array, orders: Orders, both_sides: bool) -> Iterator[Factor]:
        """The most promising few, by which to multiply a stem that has these slopes (n,)."""
        weighted = np.vstack([on_stem**2, self._against * on_stem])
        totals = weighted.sum(axis=1, keepdims=True)
        factors = [orders.plain_factor(covariate) for covariate in range(len(self._x))]
        values = term_values([(factor,) for factor in factors], self._x)
        sums = [np.vstack([values**2 @ weighted[0], weighted[1:] @ values.T])]
        for covariate, (order, starts, limits) in self._bins.items():
            above = np.add.reduceat(weighted.take(order, axis=1), starts, axis=1)[:, ::-1].cumsum(axis=1)[:, ::-1]
            sums.append(above)
            factors += [Factor(covariate, limit) for limit in limits.tolist()]
        all_sums = np.hstack(sums)
        if both_sides:
            steps = [index for index, factor in enumerate(factors) if factor.limit is not None]
            all_sums = np.hstack([all_sums, totals - all_sums[:, steps]])
            factors += [factors[index]._replace(is_above=False) for index in steps]
        squares, with_residuals, *with_known = all_sums
        strengths = with_residuals**2 / (np.maximum(squares - np.square(with_known).sum(axis=0), 0) + self._ridge)
        best_by_covariate: dict[int, Factor] = {}
        for index in np.argsort(-strengths, kind="stable"):
            best_by_covariate.setdefault(factors[index].covariate, factors[index])
            if len(best_by_covariate) == _ADDED_IN_A_ROUND:
                break
        yield from best_by_covariate.values()


def _bins(values: Array, order: Array) -> tuple[Array, Array, Array]:
    """The `order`, where in it each bin but the first starts, and the limits between the bins."""
    ordered = values[order]
    starts = 1 + np.flatnonzero(np.diff(ordered) > 0)
    if len(starts) > _LIMITS_TRIED:
        even = np.arange(1, _LIMITS_TRIED) * len(order) / _LIMITS_TRIED
        starts = np.unique(starts[np.minimum(np.searchsorted(starts, even), len(starts) - 1)])
    return order, starts, (ordered[starts - 1] + ordered[starts]) / 2


def with_best_limits(gate: Gate, likelihood: Likelihood, orders: Orders) -> Gate:
    """Each limit in turn goes to the gap between two values at which the squared residuals are least."""
    x, terms = likelihood.x, list(gate.terms)
    scores = gate.scores(x)
    around = likelihood.linearized(expit(scores))
    if_shut = around.residuals + around.jump * around.openings
    for index, amount in enumerate(gate.amounts):
        for position, factor in enumerate(terms[index]):
            if factor.limit is None or factor.covariate not in orders.by_covariate:
                continue
            before, after = terms[index][:position], terms[index][position + 1 :]
            at_stake = amount * term_values([before + after], x)[0]
            without = scores - at_stake * factor.values(x)
            if_unmet, if_met = ((if_shut - around.jump * expit(without + added)) ** 2 for added in (0, at_stake))
            order = orders.by_covariate[factor.covariate]
            ordered = x[factor.covariate][order]
            gaps = np.flatnonzero(np.diff(ordered) > 0)
            loss_if_below = (if_unmet - if_met) * (1 if factor.is_above else -1)
            gap = gaps[np.cumsum(loss_if_below[order])[gaps].argmin()]
            moved = factor._replace(limit=float(ordered[gap : gap + 2].mean()))
            terms[index] = (*before, moved, *after)
            scores = without + at_stake * moved.values(x)
    return replace(gate, terms=tuple(terms))


def _without_weak_terms(gate: Gate, likelihood: Likelihood) -> Gate:
    """Wald tests name the weakest. They understate a term of a sharp gate, so the likelihood has the last word."""
    amounts, values = gate.amounts, term_values(gate.terms, likelihood.x)
    matrix, _ = likelihood.normal_equations(amounts, values)
    covariance = np.linalg.inv(matrix)
    prices = np.array([price(term) for term in gate.terms])
    merit = likelihood.merit(amounts, values)
    is_kept, is_untried = np.ones(len(amounts), bool), np.arange(len(amounts)) > 0
    while is_untried.any():
        variances = np.maximum(covariance.diagonal(), 1e-100)
        surplus = np.where(is_untried, amounts**2 / variances - prices, np.inf)
        weakest = int(surplus.argmin())
        if surplus[weakest] > 0:
            break
        is_untried[weakest] = False
        response_of_others = covariance[weakest] / variances[weakest]
        without = amounts - response_of_others * amounts[weakest]
        if (merit_without := likelihood.merit(without, values)) > merit - prices[weakest]:
            amounts, merit = without, merit_without
            covariance = covariance - np.outer(response_of_others, covariance[weakest])
            is_kept[weakest] = False
    return replace(gate, amounts=amounts).keeping(is_kept)
