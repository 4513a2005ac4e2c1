"""Each arm's chance, where it is known and where it is modelled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from earl_spark.config.arms import by_number
from earl_spark.config.settings import Settings
from earl_spark.core.arms import singled_out, two_arm_propensities
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Learner, Model
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.policy.branching.positivity import SLIPS
from earl_spark.data.eligibility import Reason
from earl_spark.data.encoding import Patients
from earl_spark.data.records import numbers
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.fold_models import FoldModels, RowsByModel, make_regression
from earl_spark.steps.regressions import Received, Regression

PROPENSITY = "propensity"


class Propensities(Protocol):
    def predict(self, records: pa.Table, patients: Patients, dealt: RowsByModel) -> Array:
        """(n, K), not yet clipped."""


@dataclass(frozen=True)
class KnownPropensities:
    """Numbers or columns: one for each arm, or of two arms only the treated one's."""

    chances: tuple[float | str, ...]

    @staticmethod
    def of(settings: Settings) -> KnownPropensities:
        known: float | str | Mapping[str, float | str] | None = (
            settings.propensity.column or settings.propensity.constant
        )
        assert known is not None
        if isinstance(known, Mapping):
            return KnownPropensities(tuple(by_number(known, settings.arms).values()))
        return KnownPropensities(tuple(known for _ in singled_out(max(len(settings.arms), 2))))

    def predict(self, records: pa.Table, patients: Patients, dealt: RowsByModel) -> Array:
        columns = [
            numbers(records, each) if isinstance(each, str) else np.full(len(records), each) for each in self.chances
        ]
        return _of_every_arm(np.stack(columns).T)


@dataclass(frozen=True)
class ModelledPropensities:
    """Those of `propensity_regressions`, fitted."""

    models: list[FoldModels]

    def predict(self, records: pa.Table, patients: Patients, dealt: RowsByModel) -> Array:
        chances = _of_every_arm(np.vstack([models.predict(patients, dealt).T for models in self.models]).T)
        if patients.barred is None or chances.shape[1] > 2:
            return chances
        return np.where(_is_kept_by_a_group(patients)[:, None], np.where(patients.barred, SLIPS, 1 - SLIPS), chances)


def _of_every_arm(chances: Array) -> Array:
    if chances.shape[1] == 1:
        return two_arm_propensities(chances[:, 0])
    return chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)


def propensity_regressions(learner: Learner[Model], cohort: Cohort, settings: Settings) -> list[Regression[Model]]:
    """Our own learners model each of several arms against the rest, and so keep all that they do for labels and codes.

    Any other is multinomial. Of two arms, the one-sided groups are left out, since their chances are known.
    """
    arms = cohort.encoding.arm_count
    if arms > 2 and not isinstance(learner, Flexible):
        return [make_regression(PROPENSITY, learner, Received(arm=None), cohort, settings)]
    regressions = [make_regression(PROPENSITY, learner, Received(arm), cohort, settings) for arm in singled_out(arms)]
    if arms == 2 and cohort.encoding.one_sided is not None:
        return [replace(each, emphases=(*each.emphases, _has_unknown_chances)) for each in regressions]
    return [replace(regression, copy=copy) for copy, regression in enumerate(regressions)]


def _has_unknown_chances(records: pa.Table, patients: Patients) -> Array:
    return ~_is_kept_by_a_group(patients)


def _is_kept_by_a_group(patients: Patients) -> Array:
    """The groups say nothing of the rows that never_treat or must_treat decide, which the search left out."""
    assert patients.barred is not None
    is_usual = np.isin(patients.reason, (Reason.USUALLY_TREATED, Reason.USUALLY_UNTREATED))
    return is_usual & patients.barred.any(axis=1)
