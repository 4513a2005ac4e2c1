"""Fits a risk score, and the benefit that follows from it, on each training set.

A pilot fit on the sample gives the point around which the risk's likelihood is made quadratic. One pass then gives all
that each training set needs. The pilot's errors, and so the held-out folds' say in it, count only to second order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.blocks import Sums, add_all, strides
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows, link_of, mean_of, variance_of
from earl_spark.core.nuisance.basis import Family
from earl_spark.core.nuisance.evidence import Posterior, evidence_fit
from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.core.policy.branching.population import Population
from earl_spark.core.policy.branching.questions import BranchSum
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.folds import TuningFolds, training_sets
from earl_spark.core.policy.risk.effect import effect_columns, fit_effect
from earl_spark.core.policy.risk.regression import LeastSquares
from earl_spark.core.policy.risk.terms import RiskTerms, choose_terms
from earl_spark.core.solvers.rows import CostBlock, CostRows, Prognosis, by_tuning_fold

MOST_SAMPLED = 25_000
_PILOT_SCHEDULES = {"identity": (4,), "logit": (1, 2, 2, 2), "log": (1, 1, 2, 2, 2)}
_UPDATES = 2
# A score is easier to read without the many terms that together make only this share of its variance.
_SHARE_DROPPED = 0.005
# A cap cannot part patients with equal scores, so a tie of more than this share could leave places empty.
_MOST_TIED = 0.01
# The variance of a count rises with its mean, and that of a cost with the square. This serves both.
_VARIANCE_POWER = 1.5
# A row's variance counts as at least this share of the typical one, so that one event at no risk decides nothing.
_LEAST_VARIANCE = 0.25
_TILE_ROWS = 8192


@dataclass(frozen=True)
class RiskModel:
    """The score is s(risk)·(relative + tilt × risk) + absolute, as in `effect.py`. `absolute` is net of the cost."""

    risk: BranchSum
    relative: BranchSum
    tilt: float
    absolute: BranchSum


@dataclass(frozen=True)
class _FoldSums(Sums):
    """`effects` and `costs` are by score. A cost's sums are on the risk's terms, and share their Gram matrix."""

    risk: LeastSquares
    effects: dict[int, LeastSquares]
    costs: dict[int, LeastSquares]


@dataclass(frozen=True)
class _Pilot:
    """`coef` is the risk score's, on the `terms`, for the outcome on its `scale`."""

    terms: RiskTerms
    scale: ResponseScale
    coef: Array
    fit_key: int

    def sums(self, block: CostBlock) -> dict[int, _FoldSums]:
        """By tuning fold."""
        return {
            fold: add_all(self._sums_of(rows[part]) for part in strides(len(rows), _TILE_ROWS))
            for (key, fold), rows in block.items()
            if key == self.fit_key and len(rows)
        }

    def _sums_of(self, rows: CostRows) -> _FoldSums:
        link, terms = self.scale.link, self.terms.values(rows.x)
        risk = terms.scores(self.coef)
        mean = mean_of(link, risk)
        slopes = variance_of(link, mean)
        variances = self._variances(slopes)
        residuals = (self.scale.scaled(_prognosis(rows).outcome) - mean) / slopes
        weights = rows.sample_weight * slopes**2 / (slopes if link == "logit" else variances)
        of_risk = LeastSquares.over(terms, weights, risk + residuals, residuals)

        columns = effect_columns(slopes, risk - self.coef[0], terms.dense[:, self.terms.families == Family.LINE])
        effects, costs = {}, {}
        for index, of_score in enumerate(rows.by_score()):
            cost = _prognosis(of_score).cost / abs(self.scale.unit)
            benefit = of_score.benefit / np.maximum(of_score.sample_weight, 1e-300) / abs(self.scale.unit) + cost
            effects[index] = LeastSquares.over(columns, of_score.emphasized_weight / variances, benefit, benefit)
            costs[index] = replace(of_risk, with_response=terms.totals(weights * cost))
        return _FoldSums(of_risk, effects, costs)

    def _variances(self, slopes: Array) -> Array:
        link = self.scale.link
        power = _VARIANCE_POWER if link == "log" else 1
        typical = variance_of(link, mean_of(link, self.coef[:1]))
        return np.maximum(slopes**power, _LEAST_VARIANCE * typical**power)


def _prognosis(rows: CostRows) -> Prognosis:
    assert rows.prognosis is not None
    return rows.prognosis


def learn_risk(
    population: Population, scale: ResponseScale, folds: TuningFolds, held_out_folds: Sequence[int], is_capped: bool
) -> dict[int, Fit[list[RiskModel]]]:
    """By held-out fold, a model for each of the rule's scores. They share their risk."""
    sample = population.sample
    costs = [_prognosis(each).cost for each in sample.by_score()]
    terms = choose_terms(population, _prognosis(sample).outcome, costs)
    values = terms.values(sample.x)
    posterior = _fit_pilot(values, terms.families, sample, scale)
    pilot = _Pilot(terms, scale, posterior.coef, population.fit_key)
    if population.all_rows is None:
        by_fold = pilot.sums(by_tuning_fold(sample, population.fit_key))
    else:
        by_fold = population.all_rows(pilot.sums)
    sets, splits = training_sets(folds, held_out_folds)
    # A training set with no rows has nothing to fit, so any sums will do.
    by_set = [
        add_all(by_fold[fold] for fold in sorted(by_fold) if trains[fold]) or add_all(by_fold.values())
        for trains in sets
    ]
    risks = [_risk(sums.risk, terms, posterior.prior, values if is_capped else None) for sums in by_set]
    cost_varies = [bool(np.ptp(cost)) for cost in costs]
    models = [_models(sums, risk, pilot, cost_varies) for sums, risk in zip(by_set, risks, strict=True)]
    return {
        split.held_out_fold: Fit(models[split.outer], rehearsals=tuple(models[at] for at in split.set_without_fold))
        for split in splits
    }


def _fit_pilot(values: Design, families: Array, sample: CostRows, scale: ResponseScale) -> Posterior:
    # A stand-in for an unseen outcome can lie outside the range in which the deviance is defined.
    low, high = {"identity": (-np.inf, np.inf), "logit": (0, 1), "log": (0, np.inf)}[scale.link]
    outcome = np.clip(scale.scaled(_prognosis(sample).outcome), low, high)
    mean = float(np.clip(np.average(outcome, weights=sample.sample_weight), low + 1e-4, high - 1e-4))
    start = Posterior.first(families, intercept=link_of(scale.link, mean))
    if not np.ptp(outcome):
        return start
    rows = NuisanceRows(values, np.zeros(len(sample), int), outcome, sample.sample_weight, np.arange(len(sample)))
    posterior, _ = evidence_fit(rows, scale.link, start, _PILOT_SCHEDULES[scale.link])
    return posterior


def _risk(sums: LeastSquares, terms: RiskTerms, prior: Array, to_rank: Design | None) -> Array:
    """The score's coefficients. The smallest are dropped, unless many of the rows `to_rank` would then be tied."""
    variances = sums.learned_variances(prior, terms.families, _UPDATES)
    brief = sums.solve_briefly(variances, _SHARE_DROPPED)
    if to_rank is None:
        return brief
    _, tied = np.unique(to_rank.scores(brief).round(9), return_counts=True)
    return brief if tied.max() <= _MOST_TIED * len(to_rank) else sums.solve(variances)[0]


def _models(sums: _FoldSums, risk: Array, pilot: _Pilot, cost_varies: list[bool]) -> list[RiskModel]:
    """In the outcome's own units."""
    terms, unit = pilot.terms, abs(pilot.scale.unit)
    models = []
    for index, varies in enumerate(cost_varies):
        effect = fit_effect(sums.effects[index])
        relative = np.zeros(len(risk))
        relative[0] = effect.relative - effect.tilt * pilot.coef[0]
        relative[terms.families == Family.LINE] = effect.modifiers
        absolute = -_expected_cost(sums.costs[index], varies)
        absolute[0] += effect.absolute
        models.append(
            RiskModel(
                terms.as_branches(risk),
                terms.as_branches(unit * relative),
                unit * effect.tilt,
                terms.as_branches(unit * absolute),
            )
        )
    return models


def _expected_cost(sums: LeastSquares, varies: bool) -> Array:
    """Coefficients on the risk's terms."""
    unshrunk = np.full(len(sums.gram), 1e6)
    if varies:
        return sums.solve_briefly(unshrunk, _SHARE_DROPPED)
    return sums.solve_on(np.arange(len(unshrunk)) == 0, unshrunk)
