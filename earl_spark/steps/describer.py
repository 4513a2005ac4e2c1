"""One fitted rule, as the summary gives it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.policy.branching.search import Leaf, Tree
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.importance import Swaps
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import term_spans
from earl_spark.results.groups import FittedRule, TreeNode
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.words import Vocabulary, treatment_words
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.inference import PValues
from earl_spark.steps.weights import Weights


@dataclass(frozen=True)
class Describer:
    """The `swaps` are among a sample of the whole population, so that subpopulations' importances can be compared."""

    vocabulary: Vocabulary
    swaps: Swaps

    @staticmethod
    def of(cohort: Cohort, weights: Weights, settings: Settings) -> Describer:
        encoding = cohort.encoding
        features = encoding.features_of(settings.rule_columns)
        treatments = treatment_words(settings.treatment, encoding.arm_labels[TREATED], encoding.arm_labels[CONTROL])
        x = weights.sample.x
        # One patient's rows share a draw, so their own values put them in an order.
        order = np.lexsort((x.scores(np.sin(np.arange(x.width))).astype(np.float32), weights.sample.draw))
        swaps = Swaps(x[order], encoding.scaling(settings.rule_columns), [span for _, span in term_spans(features)])
        return Describer(Vocabulary(features, *treatments), swaps)

    def describe(self, fit: Fit[DecisionFunction], tests: PValues | None = None) -> FittedRule:
        return replace(
            self._with_tuning(fit),
            form=fit.form,
            rounds=fit.rounds,
            importance=self._importance(fit.rule),
            own_share=fit.own_share,
            p_values=None if tests is None else self._by_name(tests),
            fold_rules=[self._with_tuning(part) for part in fit.parts] or None,
        )

    def _with_tuning(self, fit: Fit[DecisionFunction]) -> FittedRule:
        description = fit.rule.in_own_units(self.swaps.scaling).describe(self.vocabulary)
        tree = None if description.tree is None else self._node(description.tree)
        described = FittedRule(coefficients=description.coefficients, in_words=description.in_words, tree=tree)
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

    def _node(self, tree: Tree) -> TreeNode:
        if isinstance(tree, Leaf):
            return TreeNode(treat=tree.score >= 0, score=tree.score)
        question = self.vocabulary.answers(((tree.question, True),))
        asked = self.vocabulary.asked(tree.question)
        return TreeNode(question=question, **vars(asked), yes=self._node(tree.yes), no=self._node(tree.no))

    def _importance(self, function: DecisionFunction) -> dict[str, float]:
        swings = function.swings(self.swaps) if function.flat_score is None else np.zeros(self.swaps.count)
        shares = self.swaps.shares(swings, MIN_REPORTABLE_COUNT).tolist()
        return {feature.name: share for feature, share in zip(self.vocabulary.features, shares, strict=True)}

    def _by_name(self, tests: PValues) -> dict[str, float | None]:
        columns = self.swaps.scaling.column_of_term.tolist()
        return {name: tests[column] for name, column in zip(self.vocabulary.term_names[1:], columns[1:], strict=True)}
