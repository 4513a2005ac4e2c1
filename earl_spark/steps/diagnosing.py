"""What the pass that makes the weights gathers for the diagnostics and the checks, and how the summary shows it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import ARM_NAMES, FREE, TREATED, of_arm, singled_out, two_arm_propensities
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.diagnostics import DiagnosticRows, DiagnosticSums, diagnostic_sums, poor_overlap
from earl_spark.core.inference.strengths import PredictedRows, strengths
from earl_spark.core.inference.within import SharedCodeSums, WithinSums
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.features import term_names
from earl_spark.results.checks import CovariateStrength
from earl_spark.results.diagnostics import ArmDiagnostics, Balance, Diagnostics, OutcomeFit, Overlap, PropensityFit
from earl_spark.steps.nuisances import Predictions
from earl_spark.steps.regressions import Inputs

_HISTOGRAM_BINS = 20
_STRONGEST_COVARIATES = 3
# Below this, a strength is rounding, as where the propensity is constant.
_NO_STRENGTH = 1e-4


@dataclass(frozen=True)
class ArmEvidence(Sums):
    """Of one arm against the rest. `within` is by the name of a column of labels, and `predicted` a sample of the rows.

    It has `shared_codes` where there is a long list.
    """

    sums: DiagnosticSums
    within: dict[str, WithinSums]
    predicted: list[PredictedRows]
    shared_codes: SharedCodeSums | None


@dataclass(frozen=True)
class Evidence(Sums):
    """`by_arm` has the arms that are singled out. Of the `rows` in any of those, some are `poor` or `clipped` in
    any."""

    by_arm: dict[int, ArmEvidence]
    rows: int
    poor: int
    clipped: int


@dataclass(frozen=True)
class Diagnosing:
    """`origin` is about the mean outcome. The sample holds the `inputs`."""

    encoding: Encoding
    inputs: Inputs
    origin: float

    def gather(self, patients: Patients, predictions: Predictions, clipped: Array, is_sampled: Array) -> Evidence:
        """`clipped` (n, K) are the propensities. A row with no choice counts only if it rarely gets its one arm."""
        arms = self.encoding.arm_count
        chances = predictions.propensities
        rarely_gets_forced_arm = of_arm(chances, patients.forced) < poor_overlap(arms)
        counts = self.encoding.labels.compared(patients.labels, arms)
        counts &= ((patients.forced == FREE) | rarely_gets_forced_arm)[:, None]
        if patients.allowed is not None:
            counts &= patients.allowed
        by_arm = {}
        for arm in singled_out(arms):
            rows = DiagnosticRows(
                x=patients.x,
                arm=(patients.arm == arm).astype(np.int8),
                sample_weight=patients.sample_weight,
                unclipped_propensities=two_arm_propensities(chances[:, arm]),
                propensities=two_arm_propensities(clipped[:, arm]),
                outcome=patients.outcome - self.origin,
                outcome_residual=patients.outcome - of_arm(predictions.outcomes, patients.arm),
            )
            by_arm[arm] = self._of_arm(patients, predictions, rows, counts[:, arm], is_sampled)
        is_poor = counts & (chances < poor_overlap(arms))
        is_clipped = (counts & (chances != clipped))[:, singled_out(arms)]
        return Evidence(by_arm, *(int(marks.any(axis=1).sum()) for marks in (counts, is_poor, is_clipped)))

    def _of_arm(
        self, patients: Patients, predictions: Predictions, rows: DiagnosticRows, counts: Array, is_sampled: Array
    ) -> ArmEvidence:
        weight = patients.sample_weight * counts
        treatment_residual = rows.arm - rows.unclipped_propensities[:, TREATED]
        within = {
            column.name: WithinSums.of(label, len(column), weight, treatment_residual, rows.outcome_residual)
            for column, label in zip(self.encoding.labels.columns, patients.labels.T, strict=True)
        }
        sampled = np.flatnonzero(is_sampled & (weight > 0))
        predicted = PredictedRows(
            x=self.inputs.design(patients[sampled]),
            chance=rows.propensities[sampled, TREATED],
            mean_outcome=predictions.outcomes[sampled].mean(axis=1),
        )
        shared_codes = None
        if self.encoding.long_lists:
            signed_inverse = np.where(rows.arm == TREATED, 1, -1) / of_arm(rows.propensities, rows.arm)
            shared_codes = SharedCodeSums.of(patients.x, weight, signed_inverse, rows.outcome_residual)
        return ArmEvidence(diagnostic_sums(rows.where(counts)), within, [predicted], shared_codes)

    def describe(self, evidence: Evidence, settings: Settings) -> Diagnostics:
        encoding = self.encoding
        if encoding.arm_count == 2:
            return self._describe_arm(evidence.by_arm[TREATED], settings)
        by_arm = [
            ArmDiagnostics(arm=encoding.arm_labels[arm], diagnostics=self._describe_arm(evidence.by_arm[arm], settings))
            for arm in encoding.listed_arms
        ]
        return _of_all_arms(by_arm, evidence)

    def _describe_arm(self, evidence: ArmEvidence, settings: Settings) -> Diagnostics:
        encoding, sums = self.encoding, evidence.sums
        _, *terms = encoding.terms_of([*settings.covariates, *settings.rule_columns])
        names = term_names(encoding.features)
        before, after = sums.standardized_differences()[:, encoding.design_column].tolist()
        histogram = dict(zip(ARM_NAMES, sums.coarse_histogram(_HISTOGRAM_BINS).tolist(), strict=True))
        return Diagnostics(
            overlap=Overlap(share_poor=sums.share_poor(poor_overlap(encoding.arm_count)), histogram=histogram),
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

    def _strongest(self, evidence: ArmEvidence, settings: Settings) -> list[CovariateStrength]:
        sample = PredictedRows.stack(evidence.predicted)
        if not len(sample):
            return []
        columns_of = {name: self.inputs.positions(name, self.encoding) for name in settings.covariates}
        by_covariate = strengths(sample, columns_of, residual_variance=evidence.sums.outcome_rmse() ** 2)
        return _strongest_first(
            CovariateStrength(
                covariate=name,
                outcome_share=strength.outcome_share,
                treatment_share=strength.treatment_share,
                strength=strength.equal_shares,
            )
            for name, strength in by_covariate.items()
            if strength.equal_shares > _NO_STRENGTH
        )


def _strongest_first(described: Iterable[CovariateStrength]) -> list[CovariateStrength]:
    """Each covariate once."""
    by_covariate: dict[str, CovariateStrength] = {}
    for each in sorted(described, key=lambda each: -each.strength):
        by_covariate.setdefault(each.covariate, each)
    return list(by_covariate.values())[:_STRONGEST_COVARIATES]


def _of_all_arms(by_arm: list[ArmDiagnostics], evidence: Evidence) -> Diagnostics:
    """Balance is the widest difference of any arm, and the fits are means over the arms."""
    by_label = {str(each.arm): each.diagnostics for each in by_arm}
    views = list(by_label.values())
    balance = {
        term: Balance(
            before=max((view.balance[term].before for view in views), key=abs),
            after=max((view.balance[term].after for view in views), key=abs),
        )
        for term in views[0].balance
    }
    propensity_fits, outcome_fits = [view.propensity_fit for view in views], [view.outcome_fit for view in views]
    return Diagnostics(
        overlap=Overlap(
            share_poor=evidence.poor / evidence.rows,
            histogram={label: view.overlap.histogram["treated"] for label, view in by_label.items()},
        ),
        n_clipped=evidence.clipped,
        share_clipped=evidence.clipped / evidence.rows,
        effective_sample_size={label: view.effective_sample_size["treated"] for label, view in by_label.items()},
        balance=balance,
        propensity_fit=PropensityFit(
            auc=fmean(fit.auc for fit in propensity_fits),
            log_loss=fmean(fit.log_loss for fit in propensity_fits),
            log_loss_of_constant=fmean(fit.log_loss_of_constant for fit in propensity_fits),
        ),
        outcome_fit=OutcomeFit(
            rmse=fmean(fit.rmse for fit in outcome_fits), r_squared=fmean(fit.r_squared for fit in outcome_fits)
        ),
        strongest_covariates=_strongest_first(each for view in views for each in view.strongest_covariates or []),
        arms=by_arm,
    )
