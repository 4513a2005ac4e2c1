"""What the pass that makes the weights gathers for the diagnostics and the checks, and how the summary shows it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE, TREATED, of_arm
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.diagnostics import POOR_OVERLAP, DiagnosticRows, DiagnosticSums, diagnostic_sums
from earl_spark.core.inference.strengths import PredictedRows, strengths
from earl_spark.core.inference.within import SharedCodeSums, WithinSums
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.features import term_names
from earl_spark.results.checks import CovariateStrength
from earl_spark.results.diagnostics import ARM_NAMES, Balance, Diagnostics, OutcomeFit, Overlap, PropensityFit
from earl_spark.steps.nuisances import Predictions
from earl_spark.steps.regressions import Inputs

_HISTOGRAM_BINS = 20
_STRONGEST_COVARIATES = 3
# Below this, a strength is rounding, as where the propensity is constant.
_NO_STRENGTH = 1e-4


@dataclass(frozen=True)
class Evidence(Sums):
    """`within` is by the name of a column of labels, and `predicted` is a sample of the rows.

    It has `shared_codes` where there is a long list.
    """

    sums: DiagnosticSums
    within: dict[str, WithinSums]
    predicted: list[PredictedRows]
    shared_codes: SharedCodeSums | None


@dataclass(frozen=True)
class Diagnosing:
    """`origin` is about the mean outcome. The sample holds the `inputs`."""

    encoding: Encoding
    inputs: Inputs
    origin: float

    def gather(self, patients: Patients, predictions: Predictions, clipped: Array, is_sampled: Array) -> Evidence:
        """`clipped` (n, K) are the propensities. A row with no choice counts only if it rarely gets its one arm."""
        book = self.encoding.labels
        rarely_gets_forced_arm = of_arm(predictions.propensities, patients.forced) < POOR_OVERLAP
        counts = ((patients.forced == FREE) | rarely_gets_forced_arm) & book.comparable(patients.labels)
        rows = DiagnosticRows(
            x=patients.x,
            arm=patients.arm,
            sample_weight=patients.sample_weight,
            unclipped_propensities=predictions.propensities,
            propensities=clipped,
            outcome=patients.outcome - self.origin,
            outcome_residual=patients.outcome - of_arm(predictions.outcomes, patients.arm),
        )
        weight = patients.sample_weight * counts
        treatment_residual = (patients.arm == TREATED) - predictions.propensities[:, TREATED]
        within = {
            column.name: WithinSums.of(label, len(column), weight, treatment_residual, rows.outcome_residual)
            for column, label in zip(book.columns, patients.labels.T, strict=True)
        }
        sampled = np.flatnonzero(is_sampled & (weight > 0))
        predicted = PredictedRows(
            x=self.inputs.design(patients[sampled]),
            chance=clipped[sampled, TREATED],
            mean_outcome=predictions.outcomes[sampled].mean(axis=1),
        )
        shared_codes = None
        if self.encoding.long_lists:
            signed_inverse = np.where(patients.arm == TREATED, 1, -1) / of_arm(clipped, patients.arm)
            shared_codes = SharedCodeSums.of(patients.x, weight, signed_inverse, rows.outcome_residual)
        return Evidence(diagnostic_sums(rows.where(counts)), within, [predicted], shared_codes)

    def describe(self, evidence: Evidence, settings: Settings) -> Diagnostics:
        encoding, sums = self.encoding, evidence.sums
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
            strongest_covariates=self._strongest(evidence, settings),
        )

    def _strongest(self, evidence: Evidence, settings: Settings) -> list[CovariateStrength]:
        sample = PredictedRows.stack(evidence.predicted)
        if not len(sample):
            return []
        columns_of = {name: self.inputs.positions(name, self.encoding) for name in settings.covariates}
        by_covariate = strengths(sample, columns_of, residual_variance=evidence.sums.outcome_rmse() ** 2)
        described = [
            CovariateStrength(
                covariate=name,
                outcome_share=strength.outcome_share,
                treatment_share=strength.treatment_share,
                strength=strength.equal_shares,
            )
            for name, strength in by_covariate.items()
            if strength.equal_shares > _NO_STRENGTH
        ]
        return sorted(described, key=lambda each: -each.strength)[:_STRONGEST_COVARIATES]
