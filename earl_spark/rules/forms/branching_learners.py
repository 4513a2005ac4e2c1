"""The learners of tree and boosted rules: from the `rule` settings to the core's specs, and back to functions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from earl_spark.config.rule import AUTO
from earl_spark.core.design import Array, Scaling
from earl_spark.core.policy.branching import boosted, tree
from earl_spark.core.policy.branching.bins import Covariate
from earl_spark.core.policy.branching.population import Asking, populations, row_counts
from earl_spark.core.policy.branching.questions import weighted_sum
from earl_spark.core.policy.branching.search import Tree
from earl_spark.core.policy.fits import Fits
from earl_spark.core.policy.pooling import Blend
from earl_spark.core.solvers.losses import ROUNDED_HINGE, SMOOTH_LOSSES
from earl_spark.core.solvers.rows import CostBlock, Passes
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import Category, Codes, Feature, term_spans
from earl_spark.rules.forms.base import DecisionFunction, LearningTask, RuleLearner
from earl_spark.rules.forms.boosted import BoostedFunction
from earl_spark.rules.forms.by_arm import ByArm
from earl_spark.rules.forms.tidy import without_unused_features
from earl_spark.rules.forms.tree import TreeFunction

_BOOSTING_SHIFT = 0.5


@dataclass(frozen=True)
class BranchingLearner(RuleLearner):
    asking: Asking

    def survey(self, block: CostBlock) -> dict[int, int]:
        return row_counts(block)

    @property
    def has_large_sums(self) -> bool:
        return True

    def tidy(
        self, features: tuple[Feature, ...], functions: list[DecisionFunction]
    ) -> tuple[tuple[Feature, ...], list[DecisionFunction]]:
        return without_unused_features(features, functions)


@dataclass(frozen=True)
class TreeLearner(BranchingLearner):
    """`max_shares` are by fit key."""

    spec: tree.TreeSpec
    max_shares: Array | None = None

    def learn(
        self, rows: Passes, held_out_folds: Sequence[int], surveyed: dict[int, int] | None = None
    ) -> Fits[DecisionFunction]:
        fits: Fits[DecisionFunction] = {}
        for population in populations(rows, surveyed, self.asking, tree.MOST_SAMPLED):
            max_share = None if self.max_shares is None else float(self.max_shares[population.fit_key])
            for fold, fit in tree.learn_tree(population, self.spec, held_out_folds, max_share).items():
                fits[population.fit_key, fold] = fit.mapped(self._function)
        return fits

    def _function(self, trees: list[Tree]) -> DecisionFunction:
        functions = tuple(TreeFunction(each, scaling=self.asking.scaling) for each in trees)
        return functions[0] if len(functions) == 1 else ByArm(functions)

    def keeping_to(self, max_shares: Array) -> RuleLearner:
        return replace(self, max_shares=max_shares)


@dataclass(frozen=True)
class BoostedLearner(BranchingLearner):
    spec: boosted.BoostedSpec

    def learn(
        self, rows: Passes, held_out_folds: Sequence[int], surveyed: dict[int, int] | None = None
    ) -> Fits[DecisionFunction]:
        fits: Fits[DecisionFunction] = {}
        for population in populations(rows, surveyed, self.asking, boosted.MOST_SAMPLED):
            for fold, fit in boosted.learn_boosted(population, self.spec, held_out_folds).items():
                fits[population.fit_key, fold] = fit.mapped(partial(BoostedFunction, scaling=self.asking.scaling))
        return fits

    def blended(self, whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> DecisionFunction:
        assert isinstance(whole, BoostedFunction) and isinstance(apart, BoostedFunction)
        branches = weighted_sum([(blend.of_whole, whole.branches), (blend.of_apart, apart.branches)])
        return replace(whole, branches=branches).rescaled(slope=1.0, offset=blend.offset)


def asking_about(features: Sequence[Feature], scaling: Scaling, fewest_patients: int) -> Asking:
    covariates = tuple(covariate for _, covariate in asked_covariates(features))
    return Asking(covariates, scaling, fewest_patients, MIN_REPORTABLE_COUNT)


def asked_covariates(features: Sequence[Feature]) -> Iterator[tuple[Feature, Covariate]]:
    """A row can have many codes of a list, so each is a covariate of its own."""
    for feature, span in term_spans(features):
        if isinstance(feature, Codes):
            yield from ((feature, Covariate(range(term, term + 1), has_labels=False)) for term in span)
        else:
            yield feature, Covariate(span, isinstance(feature, Category))


def make_tree_learner(task: LearningTask) -> TreeLearner:
    rule = task.settings
    is_candidate = rule.form == AUTO
    rehearses = is_candidate or (rule.pools and task.subpopulations > 0)
    spec = tree.TreeSpec(task.folds, rule.max_depth, quiet=is_candidate, rehearses=rehearses)
    return TreeLearner(asking_about(task.features, task.scaling, rule.min_leaf_rows), spec)


def make_boosted_learner(task: LearningTask) -> BoostedLearner:
    rule = task.settings
    spec = boosted.BoostedSpec(
        folds=task.folds,
        loss=SMOOTH_LOSSES.get(rule.loss, ROUNDED_HINGE),
        shift=_BOOSTING_SHIFT if rule.objective == "centered" else 0.0,
        breaks_ties=rule.max_share is not None,
    )
    return BoostedLearner(asking_about(task.features, task.scaling, rule.min_leaf_rows), spec)
