"""The learners of rules for several arms. Each wraps its form's learner for two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.pooling import Blend
from earl_spark.core.solvers.rows import ArmRows, CostBlock, Passes
from earl_spark.data.features import Feature
from earl_spark.rules.forms.base import DecisionFunction, RuleLearner
from earl_spark.rules.forms.by_arm import ByArm


@dataclass(frozen=True)
class Jointly(RuleLearner):
    """For a `learner` that takes the rows of all the arms at once, and so gives a ByArm itself."""

    learner: RuleLearner
    arms: int

    def learn(self, rows: Passes, held_out_folds: Sequence[int], surveyed: Any = None) -> Fits[DecisionFunction]:
        return self.learner.learn(rows, held_out_folds, surveyed)

    def survey(self, block: CostBlock) -> object:
        return self.learner.survey(block)

    @property
    def extra_width(self) -> int:
        # Both costs, for each further arm.
        return self.learner.extra_width + 2 * (self.arms - 1)

    @property
    def has_large_sums(self) -> bool:
        return self.learner.has_large_sums

    @property
    def needs_prognosis(self) -> bool:
        return self.learner.needs_prognosis

    def blended(self, whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> DecisionFunction:
        parts = [self.learner.blended(*pair, blend) for pair in zip(whole.parts, apart.parts, strict=True)]
        # A form that cannot be added up has taken one of the two, and its caller asks which.
        return next((function for function in (whole, apart) if parts[0] is function.parts[0]), ByArm(tuple(parts)))

    def tidy(
        self, features: tuple[Feature, ...], functions: list[DecisionFunction]
    ) -> tuple[tuple[Feature, ...], list[DecisionFunction]]:
        features, parts = self.learner.tidy(features, [part for function in functions for part in function.parts])
        return features, [ByArm(tuple(parts[start : start + self.arms])) for start in range(0, len(parts), self.arms)]


@dataclass(frozen=True)
class ArmByArm(Jointly):
    """For a `learner` whose score estimates Δ. It learns each arm's against the mean of them all."""

    def learn(self, rows: Passes, held_out_folds: Sequence[int], surveyed: Any = None) -> Fits[DecisionFunction]:
        by_arm = [
            self.learner.learn(rows.converted(partial(_of_arm, arm=arm)), held_out_folds, surveyed and surveyed[arm])
            for arm in range(self.arms)
        ]
        return {key: _joined([fits[key] for fits in by_arm]) for key in by_arm[0]}

    def survey(self, block: CostBlock) -> dict[int, object]:
        return {arm: self.learner.survey(_of_arm(block, arm)) for arm in range(self.arms)}


def _of_arm(block: CostBlock, arm: int) -> CostBlock:
    return {key: rows.of_arm(arm) for key, rows in block.items() if isinstance(rows, ArmRows)}


def _joined(by_arm: list[Fit[DecisionFunction]]) -> Fit[DecisionFunction]:
    rounds = [fit.rounds for fit in by_arm if fit.rounds is not None]
    return replace(
        by_arm[0],
        rule=ByArm(tuple(fit.rule for fit in by_arm)),
        converged=all(fit.converged for fit in by_arm),
        rehearsals=tuple(ByArm(parts) for parts in zip(*(fit.rehearsals for fit in by_arm), strict=True)),
        rounds=max(rounds, default=None),
        unasked=tuple(sorted({index for fit in by_arm for index in fit.unasked})),
    )
