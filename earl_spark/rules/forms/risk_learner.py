"""The learner of risk rules: from the core's models to functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.core.policy.branching.population import populations
from earl_spark.core.policy.branching.questions import weighted_sum
from earl_spark.core.policy.fits import Fits
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.policy.pooling import Blend
from earl_spark.core.policy.risk.learning import MOST_SAMPLED, RiskModel, learn_risk
from earl_spark.core.solvers.rows import Passes
from earl_spark.rules.forms.base import DecisionFunction, LearningTask
from earl_spark.rules.forms.boosted import BoostedFunction
from earl_spark.rules.forms.branching_learners import BranchingLearner, asking_about
from earl_spark.rules.forms.by_arm import ByArm
from earl_spark.rules.forms.risk import RiskFunction


@dataclass(frozen=True)
class RiskLearner(BranchingLearner):
    scale: ResponseScale
    folds: TuningFolds
    is_capped: bool

    def learn(
        self, rows: Passes, held_out_folds: Sequence[int], surveyed: dict[int, int] | None = None
    ) -> Fits[DecisionFunction]:
        fits: Fits[DecisionFunction] = {}
        for population in populations(rows, surveyed, self.asking, MOST_SAMPLED):
            for fold, fit in learn_risk(population, self.scale, self.folds, held_out_folds, self.is_capped).items():
                fits[population.fit_key, fold] = fit.mapped(self._function)
        return fits

    def _function(self, models: list[RiskModel]) -> DecisionFunction:
        functions = []
        for model in models:
            risk, relative, absolute = (
                BoostedFunction(part, scaling=self.asking.scaling)
                for part in (model.risk, model.relative, model.absolute)
            )
            functions.append(
                RiskFunction(self.scale.link, float(self.scale.unit), risk, relative, float(model.tilt), absolute)
            )
        return functions[0] if len(functions) == 1 else ByArm(tuple(functions))

    @property
    def needs_prognosis(self) -> bool:
        return True

    @property
    def ranks_by_benefit(self) -> bool:
        return True

    def blended(self, whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> DecisionFunction:
        """A rule has one risk score. The two estimate the same one, so that of the larger part stands for both."""
        assert isinstance(whole, RiskFunction) and isinstance(apart, RiskFunction)

        def mixed(of_whole: BoostedFunction, of_apart: BoostedFunction) -> BoostedFunction:
            parts = [(blend.of_whole, of_whole.branches), (blend.of_apart, of_apart.branches)]
            return replace(of_whole, branches=weighted_sum(parts))

        return replace(
            apart if blend.of_apart > abs(blend.of_whole) else whole,
            relative=mixed(whole.relative, apart.relative),
            tilt=blend.of_whole * whole.tilt + blend.of_apart * apart.tilt,
            absolute=mixed(whole.absolute, apart.absolute).rescaled(slope=1.0, offset=blend.offset),
        )


def make_risk_learner(task: LearningTask) -> RiskLearner:
    asking = asking_about(task.features, task.scaling, task.settings.min_leaf_rows)
    return RiskLearner(asking, task.risk_scale, task.folds, is_capped=task.settings.max_share is not None)
