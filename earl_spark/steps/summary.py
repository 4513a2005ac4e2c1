"""Describes the fitted rules for the summary."""

from __future__ import annotations

from statistics import fmean

from earl_spark.config.settings import Settings
from earl_spark.core.policy.fits import Fit
from earl_spark.data.columns import Level
from earl_spark.data.encoding import POOLED
from earl_spark.data.features import Number, term_names
from earl_spark.data.labels import LabelValue, typed
from earl_spark.results.groups import Candidates, Cap, Evaluation, Group, TermScale, Training
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.describer import Describer
from earl_spark.steps.inference import paper_figures, permutation_tests
from earl_spark.steps.rules import FittedRules
from earl_spark.steps.weights import Weights


def describe_groups(
    cohort: Cohort, weights: Weights, rules: FittedRules, evaluations: dict[int, Evaluation], settings: Settings
) -> list[Group]:
    """The whole population, and then each subpopulation."""
    describer = Describer.of(cohort, weights, settings)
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
            rule=describer.describe(fit, tests.get(population)),
        )
        has_paper_figures = population == POOLED and bool(fit.parts) and rules.settings.relaxed
        group = Group(
            group=group_labels(cohort, key),
            n=int(weights.counts.rows[population].sum()),
            n_treated=weights.treated_rows(population),
            training=training,
            evaluation=evaluations[population],
            tuning=None if fallback or fit.own_share == 0 else _candidates(fit, evaluations[population], settings.sign),
            cap=None if rules.settings.max_share is None else Cap(price=fit.price),
            paper=paper_figures(weights, rules) if has_paper_figures else None,
        )
        groups.append(group)
    return groups


def describe_terms(cohort: Cohort, settings: Settings) -> dict[str, TermScale]:
    means = {}
    for feature in cohort.encoding.features_of(settings.rule_columns):
        if isinstance(feature, Number):
            spread = cohort.profile.numbers[feature.name]
            is_yes_or_no = (spread.low, spread.high) == (0, 1) and cohort.encoding.roles.kinds[feature.name] != "real"
            if not is_yes_or_no:
                means[feature.name] = feature.fill
    names = term_names(cohort.encoding.features_of(settings.rule_columns))
    _, *deviations = zip(names, cohort.encoding.scaling(settings.rule_columns).scale.tolist(), strict=True)
    return {name: TermScale(sd=sd, indicator=name not in means, mean=means.get(name)) for name, sd in deviations}


def group_labels(cohort: Cohort, key: tuple[Level, ...]) -> dict[str, LabelValue | None]:
    """Empty for the whole population, whose key is."""
    roles = cohort.encoding.roles
    levels = zip(roles.by, key, strict=False)
    return {name: None if level is None else typed(level, roles.kinds[name]) for name, level in levels}


def _candidates(fit: Fit[DecisionFunction], evaluation: Evaluation, sign: float) -> Candidates | None:
    # The gains are over treating nobody, or over the mean of several arms.
    values = evaluation.aipw.value
    of_baseline = [values["treat_none"]] if "treat_none" in values else [each.value for each in evaluation.arms or []]
    known = [value.estimate for value in of_baseline if value is not None]
    if fit.tuning is None or not known:
        return None
    penalties, shifts, *kernel_parameters = fit.tuning.candidates.T.tolist()
    return Candidates(
        lambda_=penalties,
        shift=shifts,
        kernel_parameter=kernel_parameters[0] if kernel_parameters else None,
        loss=fit.tuning.risks.tolist(),
        value=(fmean(known) + sign * fit.tuning.gains).tolist(),
    )
