"""Nuisances → weights: one pass that predicts, makes the AIPW scores and sums the diagnostics.

Users know the AIPW scores by the EARL paper's name for them, the augmented weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.rule import LINEAR
from earl_spark.config.settings import Settings
from earl_spark.core.arms import TREATED
from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.data.deaths import Deaths
from earl_spark.data.eligibility import REASONS_IN_TRAINING
from earl_spark.data.encoding import POOLED, Encoding
from earl_spark.data.subgroups import groupings
from earl_spark.engines.base import Blocks, WeightColumns, itself
from earl_spark.errors import InputError
from earl_spark.results.diagnostics import Diagnostics
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.controls import fit_controls
from earl_spark.steps.counting import Counting, PopulationCounts
from earl_spark.steps.diagnosing import Diagnosing, Evidence
from earl_spark.steps.learners import covariate_inputs
from earl_spark.steps.mortality import fit_mortality
from earl_spark.steps.nuisances import Nuisances
from earl_spark.steps.observing import ObservedSums, Observing
from earl_spark.steps.weighing import BlockReport, Weighing, WeightedRows, with_design_as
from earl_spark.steps.weights_table import weight_columns

# The driver gets a sample of at most this many rows, and this many numbers.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 10_000, 2_000_000
# With a propensity AUC above this, hardly a patient in one arm has a counterpart in the other.
_NO_OVERLAP = 0.995
_FEWEST_WITH_A_CHOICE = 3
_MANY_ROWS = 1_000_000


@dataclass(frozen=True)
class View:
    """The rules of these `held_out_folds` may not use the `hidden` columns of the design."""

    held_out_folds: Sequence[int]
    hidden: tuple[int, ...] = ()

    def of(self, block: WeightedRows) -> WeightedRows:
        return replace(block, x=block.x.zeroed(self.hidden))


@dataclass(frozen=True)
class Weights:
    """`table` is what users get, and `rows` what rules are learned from. In `counts`, POOLED holds everyone.

    `origin` is about the mean outcome. The rows are `clustered` if any two share a cluster. It `is_binary` if the
    outcome is 0 or 1 wherever it was seen. Where some of several arms are ruled out, `merits` ranks them. `weighing`
    made them.
    """

    table: Blocks[pa.Table]
    rows: Blocks[WeightedRows]
    sample: WeightedRows
    counts: PopulationCounts
    reasons: dict[str, int]
    origin: float
    clustered: bool
    is_binary: bool
    is_net_of_cost: bool
    merits: Array | None
    evidence: Evidence
    observed: ObservedSums | None
    diagnostics: Diagnostics
    views: list[View]
    weighing: Weighing

    @property
    def encoding(self) -> Encoding:
        """That of the nuisances."""
        return self.weighing.encoding

    @property
    def columns(self) -> WeightColumns:
        return weight_columns(self.encoding)

    @property
    def sizes(self) -> Array:
        """The rows of each population."""
        return self.counts.rows.sum(axis=1)

    def diagnostics_of(self, arm: int) -> Diagnostics:
        """Against the rest."""
        if self.diagnostics.arms is None:
            return self.diagnostics
        return self.diagnostics.arms[self.encoding.listed_arms.index(arm)].diagnostics

    def treated_rows(self, population: int) -> int | None:
        """None with several arms."""
        return int(self.counts.rows[population, TREATED]) if self.encoding.arm_count == 2 else None


def tuning_folds(settings: Settings) -> TuningFolds:
    """Under the paper's splitting a fit leaves out a nuisance fold, so the tuning folds must cut across those."""
    return TuningFolds(settings.rule.cv_folds, settings.seed, Draw.CELL if settings.splitting == "paper" else Draw.FOLD)


def make_weights(cohort: Cohort, nuisances: Nuisances, settings: Settings) -> Weights:
    encoding = cohort.encoding
    diagnosing = Diagnosing(encoding, covariate_inputs(cohort, settings), _origin(cohort, settings))
    is_reviewed = not encoding.roles.is_later_stage
    deaths = Deaths.of(cohort.profile, encoding, settings)
    weighing = Weighing(
        encoding=encoding,
        nuisances=nuisances,
        reach=cohort.reach,
        controls=fit_controls(cohort, settings),
        mortality=fit_mortality(cohort, deaths, settings),
        diagnosing=diagnosing,
        counting=Counting(encoding, tuning_folds(settings).count, diagnosing.origin),
        observing=Observing.of(cohort, deaths, settings) if is_reviewed else None,
        groupings=groupings(cohort.profile, encoding.roles) if is_reviewed else (),
        is_binary=cohort.profile.outcome_is_binary,
        rule_columns=encoding.design_columns(settings.rule_columns),
        tuning_folds=tuning_folds(settings),
        folds=settings.folds,
        seed=settings.seed,
        clip=cohort.clip(settings),
        sign=settings.sign,
        sampled_by=cohort.sampled_by,
        patients_repeat=cohort.patients_repeat,
        sample_rate=min(_SAMPLE_ROWS, _SAMPLE_ENTRIES / encoding.stored_width) / cohort.profile.rows,
        stored_as=_precision(cohort, settings),
        fills_table=not (cohort.has_later_stages or encoding.roles.is_later_stage),
    )
    table, rows, reports = cohort.records.keep(weighing.weigh, parts=3)
    report: BlockReport = reports.sum(itself)
    counts = report.counts.with_pooled()
    _check_usable(report.unusable, counts, encoding)
    assert report.evidence is not None
    _check_overlap(report.evidence, settings)
    return Weights(
        table=table,
        rows=rows.map(partial(with_design_as, dtype=np.float64)),
        sample=WeightedRows.stack(report.sample),
        counts=counts,
        reasons={reason.name.lower(): int(report.reasons[reason]) for reason in REASONS_IN_TRAINING},
        origin=diagnosing.origin,
        clustered=cohort.units < cohort.profile.rows,
        is_binary=weighing.is_binary,
        is_net_of_cost=bool(settings.treatment_cost) or cohort.has_later_costs,
        merits=None if report.ranking is None else report.ranking.merits(settings.sign),
        evidence=report.evidence,
        observed=report.observed,
        diagnostics=diagnosing.describe(report.evidence, settings),
        views=[View(weighing.tuning_folds.held_out_folds)],
        weighing=weighing,
    )


def _precision(cohort: Cohort, settings: Settings) -> type[np.floating]:
    """A large table's passes are mostly reading, and single precision moves a linear rule only in its seventh digit.

    A tree's limits and a cap's threshold can lie right at a value that many rows share, so they need every digit.
    """
    is_smooth = all(rule.form == LINEAR and rule.max_share is None for rule in (settings.rule, *settings.compare))
    return np.float32 if is_smooth and cohort.profile.rows > _MANY_ROWS else np.float64


def _origin(cohort: Cohort, settings: Settings) -> float:
    outcome = cohort.profile.numbers.get(settings.outcome)
    if outcome is None or settings.measure == "event_free":
        return 0.0
    return min(float(outcome.mean), settings.horizon or np.inf)


def _check_usable(unusable: int, counts: PopulationCounts, encoding: Encoding) -> None:
    if unusable:
        raise InputError(
            f"{unusable:,} rows have no finite weight: their propensity is 0 or 1, or a learner predicted NaN. "
            "Set clip above 0, and check the learners.",
            code="infinite_weights",
        )
    by_arm = counts.learnable[POOLED].sum(axis=0)
    if by_arm.min() < _FEWEST_WITH_A_CHOICE and encoding.arm_count > 2:
        raise InputError(
            f"never_treat leaves under {_FEWEST_WITH_A_CHOICE} {encoding.arm_names[by_arm.argmin()]} patients with a "
            "choice, so that arm cannot be learned. Check it, or filter out its patients and remove it from arms.",
            code="too_few_in_arm",
        )
    if by_arm.min() < _FEWEST_WITH_A_CHOICE:
        raise InputError(
            f"never_treat, must_treat or keep_usual_below leave under {_FEWEST_WITH_A_CHOICE} patients with a choice "
            "in one arm, so there is nothing to learn from. Check them, and remember that an unknown never_treat "
            "counts as true.",
            code="too_few_in_arm",
        )


def _check_overlap(evidence: Evidence, settings: Settings) -> None:
    if max(of_arm.sums.propensity_auc() for of_arm in evidence.by_arm.values()) >= _NO_OVERLAP and not settings.trusted:
        raise InputError(
            f"There is no overlap: together the covariates tell who got which {settings.treatment!r}, so the arms "
            "cannot be compared. Restrict the cohort to patients who could get either, or leave out covariates that "
            "were measured after the choice.",
            code="no_overlap",
            column=settings.treatment,
        )
