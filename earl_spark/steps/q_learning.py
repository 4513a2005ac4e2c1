"""Q-learning: least squares for the outcome, from one pass. The score is the fitted effect of the treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE, TREATED
from earl_spark.core.blocks import add_all, rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.glm import Glm
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.data.encoding import POOLED, Encoding
from earl_spark.data.roles import distinct
from earl_spark.errors import InputError
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.forms.by_arm import ByArm
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.steps.augmenting import net_of_cost
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.learners import make_glm, nuisance_columns

# The most numbers that the sums of all subpopulations and folds may hold.
_MAX_ENTRIES = 50_000_000


@dataclass(frozen=True)
class _Pass:
    encoding: Encoding
    learner: Glm
    columns: Array
    folds: TuningFolds
    sign: float
    subpopulations: frozenset[int]

    def normal_sums(self, records: pa.Table) -> dict[tuple[int, int], Array]:
        """By subpopulation and tuning fold, over the rows with a choice."""
        patients = self.encoding.encode(records)
        patients = patients[patients.forced == FREE]
        rows = NuisanceRows(
            x=patients.x.select(self.columns),
            arm=patients.arm,
            response=self.sign * net_of_cost(patients.outcome, patients, self.sign),
            sample_weight=patients.sample_weight,
            cluster=patients.cluster,
        )
        parts = {}
        for fold, of_fold in rows_by_value(self.folds.assign(patients.cluster)):
            parts[POOLED, fold] = rows[of_fold]
            for subpopulation, members in rows_by_value(patients.subpopulation[of_fold]):
                if subpopulation != POOLED and subpopulation in self.subpopulations:
                    parts[subpopulation, fold] = rows[of_fold[members]]
        return self.learner.normal_sums(parts)


def q_learning(
    cohort: Cohort, settings: Settings, folds: TuningFolds, subpopulations: Sequence[int]
) -> Fits[DecisionFunction]:
    encoding = cohort.encoding
    names = distinct(*nuisance_columns(settings), *settings.rule_columns)
    modifiers = _modifiers(settings)
    chosen = settings.outcome_model
    learner = make_glm(
        "outcome_model",
        "identity",
        encoding,
        names,
        terms=names if chosen.terms is None else chosen.terms,
        treatment_terms=modifiers,
        penalty=chosen.penalty if chosen.learner == "linear" else 0.0,
    )
    width = len(learner.terms) + (encoding.arm_count - 1) * len(learner.treatment_terms)
    if len(subpopulations) * folds.count * width**2 > _MAX_ENTRIES:
        raise InputError(
            "Q-learning has too many terms for this many subpopulations. Use fewer of either, or method: earl.",
            code="too_many_terms",
        )
    columns = encoding.design_columns(names)
    sums = cohort.records.sum(
        _Pass(encoding, learner, columns, folds, settings.sign, frozenset(subpopulations)).normal_sums
    )

    one_row = encoding.design(cohort.profile.sample.records.slice(0, 1)).select(columns)
    rule_columns = encoding.design_columns(settings.rule_columns)
    is_modifier = np.isin(rule_columns, encoding.design_columns(modifiers))
    fits: Fits[DecisionFunction] = {}
    for subpopulation in subpopulations:
        for held_out_fold in folds.held_out_folds:
            keys = [(subpopulation, fold) for fold in np.flatnonzero(folds.trains(held_out_fold)).tolist()]
            coef = np.zeros((encoding.arm_count, len(rule_columns)))
            coef[1:, is_modifier] = learner.treatment_effect(one_row, add_all(sums[key] for key in keys if key in sums))
            fits[subpopulation, held_out_fold] = Fit(_function(coef))
    return fits


def _function(effects: Array) -> DecisionFunction:
    """From each arm's (K, p) against the first."""
    if len(effects) == 2:
        return LinearFunction(effects[TREATED])
    return ByArm(tuple(map(LinearFunction, effects - effects.mean(axis=0))))


def _modifiers(settings: Settings) -> tuple[str, ...]:
    """The columns that the treatment's effect may depend on."""
    given = settings.outcome_model.treatment_terms
    for term in given or ():
        if term not in settings.rule_columns:
            raise InputError(
                "Q-learning's rule is linear in rule_covariates, "
                f"so remove {term!r} from outcome_model.treatment_terms.",
                code="conflicting_settings",
            )
    return settings.rule_columns if given is None else given
