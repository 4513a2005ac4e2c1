"""Nuisances → weights: one pass that predicts, makes the AIPW scores and sums the diagnostics.

Users know the AIPW scores by the EARL paper's name for them, the augmented weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw
from earl_spark.core.inference.diagnostics import DiagnosticSums
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.data.eligibility import REASON_NAMES
from earl_spark.data.encoding import POOLED, Encoding
from earl_spark.data.features import term_names
from earl_spark.engines.base import Blocks, itself
from earl_spark.errors import InputError
from earl_spark.results.diagnostics import ARM_NAMES, Balance, Diagnostics, OutcomeFit, Overlap, PropensityFit
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.nuisances import Nuisances
from earl_spark.steps.weighing import BlockReport, PopulationCounts, Weighing, WeightedRows

# The driver gets a sample of at most this many rows, and this many numbers.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 10_000, 2_000_000
# With a propensity AUC above this, hardly a patient in one arm has a counterpart in the other.
_NO_OVERLAP = 0.995
_FEWEST_WITH_A_CHOICE = 3
_HISTOGRAM_BINS = 20


@dataclass(frozen=True)
class Weights:
    """`table` is what users get, and `rows` what rules are learned from. In `counts`, POOLED holds everyone.

    `origin` is about the mean outcome. The rows are `clustered` if any two share a cluster.
    """

    table: Blocks[pa.Table]
    rows: Blocks[WeightedRows]
    sample: WeightedRows
    counts: PopulationCounts
    reasons: dict[str, int]
    origin: float
    clustered: bool
    diagnostics: Diagnostics

    @property
    def sizes(self) -> Array:
        """The rows of each population."""
        return self.counts.rows.sum(axis=1)


def tuning_folds(settings: Settings) -> TuningFolds:
    """Under the paper's splitting a fit leaves out a nuisance fold, so the tuning folds must cut across those."""
    return TuningFolds(settings.rule.cv_folds, settings.seed, Draw.CELL if settings.splitting == "paper" else Draw.FOLD)


def make_weights(cohort: Cohort, nuisances: Nuisances, settings: Settings) -> Weights:
    encoding = cohort.encoding
    weighing = Weighing(
        encoding=encoding,
        nuisances=nuisances,
        rule_columns=encoding.design_columns(settings.rule_columns),
        tuning_folds=tuning_folds(settings),
        folds=settings.folds,
        seed=settings.seed,
        clip=settings.clip,
        sign=settings.sign,
        origin=_origin(cohort, settings),
        sampled_by=cohort.sampled_by,
        sample_rate=min(_SAMPLE_ROWS, _SAMPLE_ENTRIES / encoding.stored_width) / cohort.profile.rows,
    )
    table, rows, reports = cohort.records.keep(weighing.weigh, parts=3)
    report: BlockReport = reports.sum(itself)
    counts = _with_pooled(report.counts)
    _check_usable(report.unusable, counts)
    assert report.diagnostics is not None
    diagnostics = _describe(report.diagnostics, encoding, settings)
    _check_overlap(diagnostics, settings)
    return Weights(
        table=table,
        rows=rows,
        sample=WeightedRows.stack(report.sample),
        counts=counts,
        reasons=dict(zip(REASON_NAMES, report.reasons.tolist(), strict=True)),
        origin=weighing.origin,
        clustered=cohort.census.clusters < cohort.profile.rows,
        diagnostics=diagnostics,
    )


def _origin(cohort: Cohort, settings: Settings) -> float:
    outcome = cohort.profile.numbers.get(settings.outcome)
    if outcome is None or settings.measure == "event_free":
        return 0.0
    return min(float(outcome.mean), settings.horizon or np.inf)


def _with_pooled(counts: PopulationCounts) -> PopulationCounts:
    """A block counts each row once: under its subpopulation, or if there are none, under POOLED."""
    tables = {name: table.copy() for name, table in vars(counts).items()}
    for table in tables.values():
        table[POOLED] = table.sum(axis=0)
    return PopulationCounts(**tables)


def _describe(sums: DiagnosticSums, encoding: Encoding, settings: Settings) -> Diagnostics:
    _, *terms = encoding.terms_of([*settings.covariates, *settings.rule_columns])
    names = term_names(encoding.features)
    before, after = sums.standardized_differences()[:, encoding.design_column].tolist()
    histogram = dict(zip(ARM_NAMES, sums.coarse_histogram(_HISTOGRAM_BINS).tolist(), strict=True))
    return Diagnostics(
        overlap=Overlap(share_poor=sums.share_poor(), histogram=histogram),
        n_clipped=sums.clipped,
        share_clipped=sums.clipped / sums.rows,
        effective_sample_size=dict(zip(ARM_NAMES, sums.effective_sample_sizes().tolist(), strict=True)),
        balance={names[term]: Balance(before=before[term], after=after[term]) for term in terms},
        propensity_fit=PropensityFit(
            auc=sums.propensity_auc(),
            log_loss=sums.log_loss / sums.total_mass,
            log_loss_of_constant=sums.log_loss_of_constant(),
        ),
        outcome_fit=OutcomeFit(rmse=sums.outcome_rmse(), r_squared=sums.outcome_r_squared()),
    )


def _check_usable(unusable: int, counts: PopulationCounts) -> None:
    if unusable:
        raise InputError(
            f"{unusable:,} rows have no finite weight: their propensity is 0 or 1, or a learner predicted NaN. "
            "Set clip above 0, and check the learners.",
            code="infinite_weights",
        )
    if counts.learnable[POOLED].sum(axis=0).min() < _FEWEST_WITH_A_CHOICE:
        raise InputError(
            f"never_treat, must_treat or keep_usual_below leave under {_FEWEST_WITH_A_CHOICE} patients with a choice "
            "in one arm, so there is nothing to learn from. Check them, and remember that an unknown never_treat "
            "counts as true.",
            code="too_few_in_arm",
        )


def _check_overlap(diagnostics: Diagnostics, settings: Settings) -> None:
    if diagnostics.propensity_fit.auc >= _NO_OVERLAP and not settings.trusted:
        raise InputError(
            f"There is no overlap: together the covariates tell who got which {settings.treatment!r}, so the arms "
            "cannot be compared. Restrict the cohort to patients who could get either, or leave out covariates that "
            "were measured after the choice.",
            code="no_overlap",
            column=settings.treatment,
        )
