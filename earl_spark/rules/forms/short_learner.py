"""The learner of the constant and the short rule among which `auto` chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from earl_spark.core.policy.fits import Fits
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.policy.pooling import Blend
from earl_spark.core.policy.short import SingleSums, learn_short, single_sums
from earl_spark.core.solvers.rows import CostBlock, Passes
from earl_spark.data.features import Feature
from earl_spark.rules.forms.base import DecisionFunction, RuleLearner
from earl_spark.rules.forms.linear import LinearFunction, linear_blend
from earl_spark.rules.forms.tidy import without_unused_features


@dataclass(frozen=True)
class ShortLearner(RuleLearner):
    folds: TuningFolds
    most_terms: int

    def learn(
        self, rows: Passes, held_out_folds: Sequence[int], surveyed: SingleSums | None = None
    ) -> Fits[DecisionFunction]:
        fits = learn_short(rows, surveyed or rows.total(single_sums), self.folds, held_out_folds, self.most_terms)
        return {key: fit.mapped(LinearFunction) for key, fit in fits.items()}

    def survey(self, block: CostBlock) -> SingleSums:
        return single_sums(block)

    def blended(self, whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> DecisionFunction:
        return linear_blend(whole, apart, blend)

    def tidy(
        self, features: tuple[Feature, ...], functions: list[DecisionFunction]
    ) -> tuple[tuple[Feature, ...], list[DecisionFunction]]:
        return without_unused_features(features, functions)
