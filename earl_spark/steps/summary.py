"""Describes the fitted rules for the summary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import TREATED
from earl_spark.core.design import Scaling
from earl_spark.core.policy.fits import Fit
from earl_spark.data.columns import Level
from earl_spark.data.encoding import POOLED
from earl_spark.data.features import Number, term_names
from earl_spark.data.labels import LabelValue, typed
from earl_spark.results.groups import Candidates, Cap, Evaluation, FittedRule, Group, TermScale, Training
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.inference import PValues, paper_figures, permutation_tests
from earl_spark.steps.rules import FittedRules
from earl_spark.steps.weights import Weights


@dataclass(frozen=True)
class RuleTerms:
    """The `names` of the rule's terms, the intercept first, and how they were scaled."""

    names: list[str]
    scaling: Scaling

    @staticmethod
    def of(cohort: Cohort, settings: Settings) -> RuleTerms:
        encoding = cohort.encoding
        return RuleTerms(
            term_names(encoding.features_of(settings.rule_columns)), encoding.scaling(settings.rule_columns)
        )

    def describe(self, fit: Fit[DecisionFunction], tests: PValues | None = None) -> FittedRule:
        description = fit.rule.in_own_units(self.scaling).describe(self.names)
        described = FittedRule(
            coefficients=description.coefficients,
            in_words=description.in_words,
            p_values=None if tests is None else self._by_name(tests),
            fold_rules=[self.describe(part) for part in fit.parts] or None,
        )
        tuned = [part for part in fit.parts or [fit] if part.tuning is not None]
        if not tuned:
            return described
        choices = [part.tuning.candidates[part.tuning.choice] for part in tuned if part.tuning is not None]
        penalty, shift, *kernel_parameter = np.quantile(choices, 0.5, axis=0, method="lower").tolist()
        return replace(
            described,
            lambda_=penalty,
            shift=shift,
            kernel_parameter=kernel_parameter[0] if kernel_parameter else None,
            objective=float(np.mean([part.objective or 0 for part in tuned])),
        )

    def _by_name(self, tests: PValues) -> dict[str, float | None]:
        columns = self.scaling.column_of_term.tolist()
        return {name: tests[column] for name, column in zip(self.names[1:], columns[1:], strict=True)}


def describe_groups(
    cohort: Cohort, weights: Weights, rules: FittedRules, evaluations: dict[int, Evaluation], settings: Settings
) -> list[Group]:
    """The whole population, and then each subpopulation."""
    terms = RuleTerms.of(cohort, settings)
    tests = permutation_tests(weights, rules, settings.seed)
    groups = []
    for key, population in cohort.encoding.populations.items():
        fit = rules.fit(population)
        fallback = population in rules.fallbacks
        training = Training(
            fallback=fallback,
            fallback_reason=rules.fallbacks.get(population),
            converged=all(rules.fit(population, fold).converged for fold in rules.folds.held_out_folds),
            fitting="summed" if rules.ruled_by(population) in rules.summed else "grouped",
            rule=terms.describe(fit, tests.get(population)),
        )
        has_paper_figures = population == POOLED and bool(fit.parts) and rules.settings.relaxed
        group = Group(
            group=_labels(cohort, key),
            n=int(weights.counts.rows[population].sum()),
            n_treated=int(weights.counts.rows[population, TREATED]),
            training=training,
            evaluation=evaluations[population],
            tuning=None if fallback else _candidates(fit, evaluations[population], settings.sign),
            cap=_cap(rules, population),
            paper=paper_figures(weights, rules) if has_paper_figures else None,
        )
        groups.append(group)
    return groups


def describe_terms(cohort: Cohort, settings: Settings) -> dict[str, TermScale]:
    amounts = set()
    for feature in cohort.encoding.features_of(settings.rule_columns):
        if isinstance(feature, Number):
            spread = cohort.profile.numbers[feature.name]
            is_yes_or_no = (spread.low, spread.high) == (0, 1) and cohort.encoding.roles.kinds[feature.name] != "real"
            if not is_yes_or_no:
                amounts.add(feature.name)
    terms = RuleTerms.of(cohort, settings)
    _, *deviations = zip(terms.names, terms.scaling.scale.tolist(), strict=True)
    return {name: TermScale(sd=deviation, indicator=name not in amounts) for name, deviation in deviations}


def _labels(cohort: Cohort, key: tuple[Level, ...]) -> dict[str, LabelValue | None]:
    """Empty for the whole population, whose key is."""
    roles = cohort.encoding.roles
    levels = zip(roles.by, key, strict=False)
    return {name: None if level is None else typed(level, roles.kinds[name]) for name, level in levels}


def _cap(rules: FittedRules, population: int) -> Cap | None:
    if rules.settings.max_share is None:
        return None
    if rules.settings.method == "q_learning":
        return Cap(price=None)
    return Cap(price=float(rules.costs.prices[rules.ruled_by(population)]))


def _candidates(fit: Fit[DecisionFunction], evaluation: Evaluation, sign: float) -> Candidates | None:
    treat_none = evaluation.aipw.value["treat_none"]
    if fit.tuning is None or treat_none is None:
        return None
    penalties, shifts, *kernel_parameters = fit.tuning.candidates.T.tolist()
    return Candidates(
        lambda_=penalties,
        shift=shifts,
        kernel_parameter=kernel_parameters[0] if kernel_parameters else None,
        loss=fit.tuning.risks.tolist(),
        value=(treat_none.estimate + sign * fit.tuning.gains).tolist(),
    )
