"""One fitted rule, as the summary gives it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import leads
from earl_spark.core.policy.branching.search import Fork, Leaf, Tree
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.importance import Swaps
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import term_spans
from earl_spark.data.labels import LabelValue
from earl_spark.results.groups import FittedRule, TreeNode
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.words import Vocabulary, treatment_words
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.inference import PValues
from earl_spark.steps.weights import Weights


@dataclass(frozen=True)
class Describer:
    """The `swaps` are among a sample of the whole population, so that subpopulations' importances can be compared.

    `labels` are by arm, in the user's order.
    """

    vocabulary: Vocabulary
    swaps: Swaps
    labels: dict[int, LabelValue]

    @staticmethod
    def of(cohort: Cohort, weights: Weights, settings: Settings) -> Describer:
        encoding = cohort.encoding
        features = encoding.features_of(settings.rule_columns)
        treatments = treatment_words(settings.treatment, encoding.arm_labels)
        x = weights.sample.x
        # One patient's rows share a draw, so their own values put them in an order.
        order = np.lexsort((x.scores(np.sin(np.arange(x.width))).astype(np.float32), weights.sample.draw))
        swaps = Swaps(x[order], encoding.scaling(settings.rule_columns), [span for _, span in term_spans(features)])
        return Describer(
            Vocabulary(features, treatments), swaps, {arm: encoding.arm_labels[arm] for arm in encoding.listed_arms}
        )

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
        parts = description.by_arm or [description]
        trees = [part.tree for part in parts if part.tree is not None]
        by_arm = {str(label): parts[arm].coefficients for arm, label in self.labels.items() if description.by_arm}
        described = FittedRule(
            coefficients=description.coefficients,
            arm_coefficients={label: each for label, each in by_arm.items() if each is not None} or None,
            in_words=description.in_words,
            treats_where=description.treats_where,
            tree=self._node(trees) if trees else None,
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

    def _node(self, trees: list[Tree]) -> TreeNode:
        """From the tree of each score."""
        forks = [tree for tree in trees if isinstance(tree, Fork)]
        if forks:
            question = self.vocabulary.answers(((forks[0].question, True),))
            asked = self.vocabulary.asked(forks[0].question)
            yes, no = self._node([fork.yes for fork in forks]), self._node([fork.no for fork in forks])
            return TreeNode(question=question, **vars(asked), yes=yes, no=no)
        scores = [tree.score for tree in trees if isinstance(tree, Leaf)]
        if len(scores) == 1:
            return TreeNode(treat=scores[0] >= 0, score=scores[0])
        (lead,) = leads(np.array(scores)[:, None], allowed=None).tolist()
        return TreeNode(arm=self.labels[int(np.argmax(scores))], score=lead)

    def _importance(self, function: DecisionFunction) -> dict[str, float]:
        swings = function.swings(self.swaps) if function.flat_score is None else np.zeros(self.swaps.count)
        shares = self.swaps.shares(swings, MIN_REPORTABLE_COUNT).tolist()
        return {feature.name: share for feature, share in zip(self.vocabulary.features, shares, strict=True)}

    def _by_name(self, tests: PValues) -> dict[str, float | None]:
        columns = self.swaps.scaling.column_of_term.tolist()
        return {name: tests[column] for name, column in zip(self.vocabulary.term_names[1:], columns[1:], strict=True)}
