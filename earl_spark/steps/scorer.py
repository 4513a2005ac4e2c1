"""Applies fitted rules to a block of weighted rows."""

from __future__ import annotations

from dataclasses import dataclass

from earl_spark.core.arms import best_arms
from earl_spark.core.blocks import rows_by_value, runs
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.policy.costs import arm_by_score
from earl_spark.core.policy.fits import Fits
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.data.encoding import POOLED
from earl_spark.rules.forms.base import DecisionFunction, room_for_scores, scores_of_all
from earl_spark.steps.weighing import WeightedRows


@dataclass(frozen=True)
class Scorer:
    """What a task needs to apply the rules. A population's `functions` are by held-out fold, the delivered last."""

    folds: TuningFolds
    functions: dict[int, list[DecisionFunction]]

    @staticmethod
    def of(fits: Fits[DecisionFunction], folds: TuningFolds) -> Scorer:
        order = [*range(folds.held_out_count), NONE_HELD_OUT]
        populations = dict.fromkeys(population for population, _ in fits)
        return Scorer(folds, {key: [fits[key, fold].rule for fold in order] for key in populations})

    def scores(self, block: WeightedRows, subpopulation: int = POOLED) -> Array:
        """(2, n), or (2, K, n): by the rule that was fitted without each row's fold, and by the delivered rule.

        It is quick where the rows are in the order of their folds, as a block's are.
        """
        functions = self.functions[subpopulation]
        scores = room_for_scores(2, functions[0], len(block))
        for fold, run in runs(self.folds.held_out_fold_of(block.tuning_fold)):
            scores[..., run] = scores_of_all([functions[fold], functions[-1]], block.x[run])
        return scores

    def tailored(self, block: WeightedRows, pooled_scores: Array) -> Array:
        """The `scores` of each row's own subpopulation, given those of the whole population."""
        if len(self.functions) == 1:
            return pooled_scores
        scores = pooled_scores.copy()
        for subpopulation, rows in rows_by_value(block.subpopulation):
            if self._has_other_rules(subpopulation):
                scores[..., rows] = self.scores(block[rows], subpopulation)
        return scores

    def choice(self, block: WeightedRows) -> Choice:
        """Each row under its own subpopulation's rule."""
        return choice_by(self.tailored(block, self.scores(block)), block)

    def given(self, block: WeightedRows, population: int) -> Array:
        """Of two arms, the one (n,) that this population's delivered rule gives rows with a choice."""
        return arm_by_score(self.functions.get(population, self.functions[POOLED])[-1].scores(block.x))

    def _has_other_rules(self, subpopulation: int) -> bool:
        pairs = zip(self.functions.get(subpopulation, []), self.functions[POOLED], strict=False)
        return any(apart is not whole for apart, whole in pairs)


def choice_by(scores: Array, block: WeightedRows) -> Choice:
    """From `Scorer.scores`."""
    held_out, delivered = arm_by_score(scores) if block.arm_count == 2 else best_arms(scores, block.allowed)
    return Choice(held_out, delivered).within(block.forced)
