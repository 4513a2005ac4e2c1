"""Warnings about a rule's form: that another would gain more, or that a tree could not ask about everything."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from earl_spark.config.rule import AUTO, BOOSTED, LINEAR, TREE, RuleSettings
from earl_spark.config.settings import Settings
from earl_spark.core.policy.branching.bins import MOST_LABELS
from earl_spark.core.policy.branching.population import Population
from earl_spark.core.policy.branching.probe import branches_gain_clearly
from earl_spark.data.counts import counted
from earl_spark.data.encoding import POOLED
from earl_spark.data.roles import distinct
from earl_spark.errors import Problem, listing, sole
from earl_spark.rules.forms.branching_learners import asked_covariates, asking_about
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.rules import FittedRules
from earl_spark.steps.weights import Weights

# With fewer rows, the probe could find nothing clear.
_FEWEST_PROBED = 200
# With room for fewer leaves than this, the least leaf size rules out many questions.
_FEW_LEAVES = 10


def form_warnings(cohort: Cohort, weights: Weights, rules: FittedRules, settings: Settings) -> Iterator[Problem]:
    if _is_plain_linear(rules.settings) and _misses_branches(cohort, weights, rules, settings):
        message = (
            "The effect has steps or interactions that a linear rule misses, and another form would gain clearly "
            "more. Set rule.form: auto."
        )
        yield Problem("other_form", None, message)
    if rules.settings.form in (TREE, BOOSTED) or (rules.settings.form == AUTO and cohort.patients_repeat):
        yield from _few_patients(cohort, settings.id, rules.settings.min_leaf_rows)
    features = [feature for feature, _ in asked_covariates(cohort.encoding.features_of(settings.rule_columns))]
    delivered = [rules.fit(population) for population in cohort.encoding.populations.values()]
    unasked = sorted({index for fit in delivered for index in fit.unasked})
    if names := distinct(*(features[index].name for index in unasked)):
        message = (
            f"The rule could not ask every question about {listing(names)}. It asks about a column's {MOST_LABELS} "
            "commonest labels, and a tree leaves out the rarest covariates where there are too many. To decide what "
            "is asked, group the labels, or list fewer rule_covariates."
        )
        yield Problem("unasked", sole(names), message)


def _few_patients(cohort: Cohort, id_column: str | None, min_leaf_rows: int) -> Iterator[Problem]:
    patients = cohort.census.clusters if cohort.patients_repeat else cohort.profile.rows
    if patients >= _FEW_LEAVES * min_leaf_rows:
        return
    message = (
        f"Each answer to a question needs {min_leaf_rows:,} patients (rule.min_leaf_rows), and the cohort has "
        f"{counted(patients)}. So the rule could ask few questions."
    )
    if cohort.patients_repeat:
        message += " Rows with one id count as one patient. If id names sites or prescribers, give it as cluster."
    yield Problem("few_patients", id_column, message)


def _is_plain_linear(rule: RuleSettings) -> bool:
    """A user who asks for a special kind of rule has a reason to."""
    is_special = rule.kernel != "linear" or rule.short or rule.max_share is not None
    return rule.form == LINEAR and rule.method == "earl" and not is_special


def _misses_branches(cohort: Cohort, weights: Weights, rules: FittedRules, settings: Settings) -> bool:
    block = weights.sample.where(weights.sample.is_free & (weights.sample.sample_weight > 0))
    if len(block) < _FEWEST_PROBED:
        return False
    block = block[block.tuning_fold.argsort(kind="stable")]
    features = cohort.encoding.features_of(settings.rule_columns)
    asking = asking_about(features, cohort.encoding.scaling(settings.rule_columns), rules.settings.min_leaf_rows)
    held_out_scores, _ = rules.scorer.scores(block)
    for rows, scores in zip(rules.costs.rows(block, POOLED).by_score(), np.atleast_2d(held_out_scores), strict=True):
        population = Population(asking, rows, sampled_share=1.0, all_rows=None, fit_key=POOLED)
        if branches_gain_clearly(population, scores, rules.folds.count):
            return True
    return False
