"""The pass that takes what the rows carry back through one stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from earl_spark.config.arms import MOST_ARMS
from earl_spark.core.arms import of_arm
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import residual_weights
from earl_spark.core.inference.intervals import Choice
from earl_spark.data.encoding import Encoding
from earl_spark.steps.augmenting import Augmenting, net_of_cost
from earl_spark.steps.fold_models import FoldModels
from earl_spark.steps.regressions import Splitting
from earl_spark.steps.scorer import Scorer, choice_by
from earl_spark.steps.stages.carried import Arms, Carried, StagedBlock
from earl_spark.steps.stages.records import faces, stage_view
from earl_spark.steps.weighing import Weighing, WeightedRows


@dataclass(frozen=True)
class Chooser:
    """A stage's rule. Without a `scorer` it is the incumbent, whose arms the records hold.

    Where its codes were screened, it reads these `columns` of a narrower `encoding`. Only Q-learning
    `scores_effects`, in the outcome's units.
    """

    scorer: Scorer | None = None
    encoding: Encoding | None = None
    columns: Array | None = None
    scores_effects: bool = False

    def choose(self, records: pa.Table, rows: WeightedRows) -> tuple[Choice, Array]:
        """Also its held-out score's gain (n,) over the arm that each row got."""
        if self.scorer is None:
            return rows.incumbent_choice(), np.zeros(len(rows))
        if self.encoding is not None and self.columns is not None:
            rows = replace(rows, x=self.encoding.design(records).select(self.columns))
        scores = self.scorer.tailored(rows, self.scorer.scores(rows))
        choice = choice_by(scores, rows)
        by_arm = scores[0].T if rows.arm_count > 2 else np.column_stack([np.zeros(len(rows)), scores[0]])
        return choice, of_arm(by_arm, choice.held_out) - of_arm(by_arm, rows.arm)


@dataclass(frozen=True)
class Carrying:
    """Through the stage at this `index`. Rows come with the fixed sequences `later`, and leave with those `from_here`.

    `weighing` has the propensity and the first rule's outcome model. `outcomes` has the other policies', unless this
    is the last stage, where they all share that one.
    """

    index: int
    weighing: Weighing
    merits: Array | None
    splitting: Splitting
    outcomes: Sequence[FoldModels]
    choosers: Sequence[Chooser]
    later: list[Arms]
    from_here: list[Arms]

    def carry(self, block: StagedBlock) -> Carried:
        """A row that does not face this decision keeps what it has."""
        facing = np.flatnonzero(faces(block.records, self.index))
        passed_by = replace(
            block.carried,
            scores=block.carried.scores[:, self._sources],
            weights=block.carried.weights[:, self._sources],
        )
        if not len(facing):
            return passed_by
        records = stage_view(block.records, self.index)
        # A scorer is quick only where rows are in the order of their folds.
        order = np.argsort(self.weighing.tuning_folds.assign(records["cluster"].to_numpy()), kind="stable")
        return passed_by.with_rows(facing[order], self._through(records.take(order), block.carried[facing[order]]))

    @property
    def _sources(self) -> list[int]:
        """For each policy that rows leave with, the one that it goes on as."""
        rules = len(self.choosers)
        return [*range(rules), *(rules + self.later.index(arms[1:]) for arms in self.from_here)]

    def _through(self, records: pa.Table, carried: Carried) -> Carried:
        weighing = self.weighing
        patients = replace(weighing.encoding.encode(records), outcome=carried.scores[:, 0])
        (first,) = weighing.predict(records, patients)
        dealt = self.splitting.by_model(patients.cluster)
        others = [models.predict(patients, dealt) for models in self.outcomes]
        predictions = [first.outcomes, *(others or (first.outcomes for _ in carried.scores.T[1:]))]
        augmenting = weighing.augmenting(patients, first)
        rows = weighing.weighted_rows(
            records, augmenting, augmenting.scores(patients.outcome, first.outcomes), first.outcomes
        )

        choices, gains = zip(*(chooser.choose(records, rows) for chooser in self.choosers), strict=True)
        given = [choice.held_out for choice in choices]
        given += [rows.giving(arms[0], self.merits) for arms in self.from_here]
        follows = np.column_stack(
            [residual_weights(rows.arm, rows.propensities, rows.arm == arm, rows.reach_in(arm)) for arm in given]
        )
        by_arm = _net_scores(augmenting, carried.scores, predictions)
        delivered_by_arm = _net_scores(augmenting, carried.delivered, predictions)
        delivered_arms = np.column_stack([choice.delivered for choice in choices])
        cost = -net_of_cost(np.zeros(len(rows)), patients, weighing.sign)
        scores = np.column_stack([of_arm(by_arm[at], arm) for at, arm in zip(self._sources, given, strict=True)])
        targets = None
        if carried.targets is not None:
            with_regrets = carried.targets - cost[:, None] + weighing.sign * np.column_stack(gains)
            has_regrets = [chooser.scores_effects for chooser in self.choosers]
            targets = np.where(has_regrets, with_regrets, scores[:, : len(self.choosers)])
        return Carried(
            scores=scores,
            weights=carried.weights[:, self._sources] * follows,
            delivered=np.column_stack([of_arm(*pair) for pair in zip(delivered_by_arm, delivered_arms.T, strict=True)]),
            arms=carried.arms * MOST_ARMS + delivered_arms,
            received=carried.received * MOST_ARMS + rows.arm,
            targets=targets,
            observed=carried.observed - cost,
            unweighted=carried.unweighted - cost,
            noise=carried.noise if rows.noise is None else np.where(np.isnan(carried.noise), rows.noise, carried.noise),
            follows=self._with_stage(carried.follows, follows[:, 0]),
            chances=self._with_stage(carried.chances, of_arm(rows.propensities, rows.arm)),
        )

    def _with_stage(self, by_stage: Array, values: Array) -> Array:
        return np.where(np.arange(by_stage.shape[1]) == self.index, values[:, None], by_stage)


def _net_scores(augmenting: Augmenting, outcomes: Array, predictions: list[Array]) -> list[Array]:
    """(n, K) for each column of the `outcomes`."""
    pairs = zip(outcomes.T, predictions, strict=False)
    return [augmenting.net(augmenting.scores(outcome, predicted), predicted) for outcome, predicted in pairs]
