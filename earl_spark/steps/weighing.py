"""What the pass that makes the weights does with one block: predict, make the AIPW scores, and count."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from earl_spark.core.arms import FREE, of_arm
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import Draw, assign_folds, uniform
from earl_spark.core.inference.aipw import implied_variance
from earl_spark.core.inference.intervals import Choice, EvaluationRows
from earl_spark.core.inference.ruled_out import RankingSums
from earl_spark.core.policy.costs import overlap
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.data.eligibility import Reason
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.records import array, units
from earl_spark.data.subgroups import Grouping, subgroups_of
from earl_spark.steps.augmenting import Augmenting, net_of_cost, within_labels
from earl_spark.steps.controls import ControlModels
from earl_spark.steps.counting import Counting, PopulationCounts
from earl_spark.steps.diagnosing import Diagnosing, Evidence
from earl_spark.steps.incumbent import DELIVERED_COLUMN, HELD_OUT_COLUMN
from earl_spark.steps.mortality import MortalityModels
from earl_spark.steps.nuisances import Nuisances, Predictions
from earl_spark.steps.observing import ObservedSums, Observing
from earl_spark.steps.reach import Reach
from earl_spark.steps.weights_table import by_name, weights_table


@dataclass(frozen=True)
class WeightedRows(EvaluationRows):
    """`x` has only the rule's covariates. Outcomes and AIPW scores are net of the `costs` (n, K), if any. The
    outcome's `predictions` (n, K) are not.

    `fold` is the nuisances'. A sample takes the rows with a low `draw`. With the paper's splitting, the `split_` arrays
    (n, folds, K) are by each fold's models. With an incumbent, the `incumbent_` arrays hold the arms that it gives.
    Where patients have several rows, `patient` is a hash of the id.
    """

    x: Design
    tuning_fold: Array
    fold: Array
    draw: Array
    predictions: Array
    costs: Array | None = None
    split_propensities: Array | None = None
    split_aipw_scores: Array | None = None
    incumbent_held_out: Array | None = None
    incumbent_delivered: Array | None = None
    patient: Array | None = None

    @property
    def is_free(self) -> Array:
        return self.forced == FREE

    @property
    def overlaps(self) -> Array:
        """(n,), among the arms that each row is allowed, and can be compared in."""
        if self.reach is None or self.arm_count == 2:
            return overlap(self.propensities, self.allowed)
        allowed = np.ones(self.reach.shape, bool) if self.allowed is None else self.allowed
        compared = allowed & (self.reach > 0)
        return overlap(self.propensities, np.where(compared.sum(axis=1, keepdims=True) > 1, compared, allowed))

    def incumbent_choice(self) -> Choice:
        """Under this run's eligibility."""
        assert self.incumbent_held_out is not None and self.incumbent_delivered is not None
        return Choice(self.incumbent_held_out, self.incumbent_delivered).within(self.forced)


@dataclass(frozen=True)
class BlockReport(Sums):
    """`unusable` rows have no finite score, and a block with any has no `evidence`, `ranking` or `observed`.
    `reasons` counts by Reason."""

    unusable: int
    counts: PopulationCounts
    reasons: Array
    sample: list[WeightedRows]
    evidence: Evidence | None
    ranking: RankingSums | None
    observed: ObservedSums | None


@dataclass(frozen=True)
class Weighing:
    """`sample_rate` is the share of rows that go back to the driver. `stored_as` is the type of the stored design.

    Unless it `fills_table`, the weights table has no rows. A sequence of stages makes one of its own. A later stage
    has no `observing`, and no `groupings`.
    """

    encoding: Encoding
    nuisances: Nuisances
    reach: Reach | None
    controls: ControlModels | None
    mortality: MortalityModels | None
    diagnosing: Diagnosing
    counting: Counting
    observing: Observing | None
    groupings: tuple[Grouping, ...]
    is_binary: bool
    rule_columns: Array
    tuning_folds: TuningFolds
    folds: int
    seed: int
    clip: float
    sign: float
    sampled_by: str
    patients_repeat: bool
    sample_rate: float
    stored_as: type[np.floating]
    fills_table: bool

    def weigh(self, records: pa.Table) -> tuple[pa.Table, WeightedRows, BlockReport]:
        """The block's part of the weights table, its rows in the order of their tuning folds, and its sums."""
        patients = self.encoding.encode(records)
        fold = assign_folds(patients.cluster, self.folds, self.seed)
        by_split = self.predict(records, patients)
        predictions = by_split[0] if len(by_split) == 1 else _mean_of_other_folds(by_split, fold)
        augmenting = self.augmenting(patients, predictions)
        scores = augmenting.scores(patients.outcome, predictions.outcomes)
        rows = self.weighted_rows(records, augmenting, scores, predictions.outcomes)
        if self.controls is not None:
            rows = replace(rows, controls=self.controls.score(records, patients, rows.propensities, rows.reach))
        is_usable = np.isfinite(scores).all(axis=1)
        if self.mortality is not None and is_usable.all():
            rows = replace(rows, deaths=self.mortality.score(records, patients, rows.propensities, rows.reach))
        if len(by_split) > 1:
            rows = self._with_splits(rows, patients, by_split)
            is_usable &= np.isfinite(np.asarray(rows.split_aipw_scores)).all(axis=(1, 2))

        is_sampled = rows.draw < self.sample_rate
        evidence = ranking = observed = None
        if is_usable.all():
            evidence = self.diagnosing.gather(patients, predictions, augmenting.propensities, is_sampled)
            ranking = RankingSums.of(rows)
            if self.observing is not None:
                observed = self.observing.gather(records, patients, augmenting.propensities)
        report = BlockReport(
            unusable=int(np.count_nonzero(~is_usable)),
            counts=self.counting.count(records, patients, rows, rows.tuning_fold),
            reasons=np.bincount(patients.reason, minlength=len(Reason)),
            sample=[replace(rows, deaths=None)[is_sampled]],
            evidence=evidence,
            ranking=ranking,
            observed=observed,
        )
        by_prefix = {
            "propensity": augmenting.propensities,
            "unclipped_propensity": augmenting.unclipped,
            "q": predictions.outcomes,
            "w": scores,
        }
        table = weights_table(records, fold, by_name(self.encoding, by_prefix))
        stored = with_design_as(rows, self.stored_as)
        return (
            table if self.fills_table else table.schema.empty_table(),
            stored[np.argsort(rows.tuning_fold, kind="stable")],
            report,
        )

    def predict(self, records: pa.Table, patients: Patients) -> list[Predictions]:
        return [
            replace(each, propensities=within_labels(each.propensities, patients, self.encoding.labels))
            for each in self.nuisances.predict(records, patients)
        ]

    def augmenting(self, patients: Patients, predictions: Predictions) -> Augmenting:
        reach = None if self.reach is None else self.reach.of(patients)
        return Augmenting.of(patients, predictions.propensities, reach, self.clip, self.sign)

    def weighted_rows(self, records: pa.Table, augmenting: Augmenting, scores: Array, outcomes: Array) -> WeightedRows:
        """From the `scores` before any cost, and the predicted `outcomes`. They have no `controls` or `deaths` yet."""
        patients = augmenting.patients
        expected = of_arm(outcomes, patients.arm)
        has_incumbent = DELIVERED_COLUMN in records.column_names
        return WeightedRows(
            cluster=units(records),
            subpopulation=patients.subpopulation,
            sample_weight=patients.sample_weight,
            arm=patients.arm,
            forced=patients.forced,
            allowed=patients.allowed,
            outcome=net_of_cost(patients.outcome, patients, self.sign),
            propensities=augmenting.propensities,
            aipw_scores=augmenting.net(scores, outcomes),
            residual=patients.outcome - expected,
            reach=augmenting.reach,
            noise=implied_variance(expected) if self.is_binary else None,
            controls=None,
            subgroups=subgroups_of(records, self.groupings),
            x=patients.x.select(self.rule_columns),
            tuning_fold=self.tuning_folds.assign(patients.cluster).astype(np.int8),
            fold=assign_folds(patients.cluster, self.folds, self.seed).astype(np.int8),
            draw=uniform(array(records, self.sampled_by), self.seed, Draw.SAMPLE).astype(np.float32),
            predictions=outcomes,
            costs=patients.costs,
            incumbent_held_out=array(records, HELD_OUT_COLUMN) if has_incumbent else None,
            incumbent_delivered=array(records, DELIVERED_COLUMN) if has_incumbent else None,
            patient=patients.cluster if self.patients_repeat else None,
        )

    def _with_splits(self, rows: WeightedRows, patients: Patients, by_split: list[Predictions]) -> WeightedRows:
        propensities, scores = [], []
        for split in by_split:
            augmenting = Augmenting.of(patients, split.propensities, rows.reach, self.clip, self.sign)
            propensities.append(augmenting.propensities)
            scores.append(augmenting.net(augmenting.scores(patients.outcome, split.outcomes), split.outcomes))
        return replace(
            rows, split_propensities=np.stack(propensities, axis=1), split_aipw_scores=np.stack(scores, axis=1)
        )


def with_design_as(rows: WeightedRows, dtype: type[np.floating]) -> WeightedRows:
    return replace(rows, x=Design(rows.x.dense.astype(dtype, copy=False), rows.x.sparse))


def _mean_of_other_folds(by_split: list[Predictions], fold: Array) -> Predictions:
    """For each row, the mean prediction of the models that were not fitted on its fold."""
    folds = len(by_split)
    shares = (np.arange(folds)[:, None] != fold) / (folds - 1)
    return Predictions(
        propensities=np.einsum("snk,sn->nk", np.stack([split.propensities for split in by_split]), shares),
        outcomes=np.einsum("snk,sn->nk", np.stack([split.outcomes for split in by_split]), shares),
    )
