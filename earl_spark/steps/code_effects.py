"""The passes that give the default learners' models an effect for every code of a long list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import sparse as sp

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Model
from earl_spark.core.nuisance.codes.effects import EffectSearch, WithCodeEffects, code_indicators
from earl_spark.core.nuisance.codes.sums import CurvatureSums, EffectRows, FitSums, Terms
from earl_spark.core.nuisance.correction import Correction
from earl_spark.data.encoding import Encoding
from earl_spark.errors import Problem
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.correcting import Rough, training_means
from earl_spark.steps.regressions import Splitting

_MOST_PASSES = 20


@dataclass(frozen=True)
class CodedModels:
    """They read the design of `Inputs.with_all_codes`."""

    models: list[Model]
    warnings: list[Problem]


@dataclass(frozen=True)
class _Block:
    """All that the later passes read. The regressions, by name, share the `codes`."""

    codes: sp.csr_matrix
    rows: dict[str, EffectRows]

    def terms(self, corrections: dict[str, Correction]) -> dict[str, Terms]:
        codes = sp.csr_matrix((self.codes.data.astype(float), self.codes.indices, self.codes.indptr), self.codes.shape)
        return {name: Terms(self.rows[name], codes, correction) for name, correction in corrections.items()}


@dataclass(frozen=True)
class _FirstSums(Sums):
    fit: FitSums
    curvature: CurvatureSums


@dataclass(frozen=True)
class _Predicting:
    """`teaches` (models, folds) marks the folds from which each model gets its effects."""

    encoding: Encoding
    splitting: Splitting
    teaches: Array
    roughs: Sequence[Rough]

    def block(self, records: pa.Table) -> tuple[_Block]:
        patients = self.encoding.encode(records)
        used = self.teaches[:, self.splitting.fold(patients.cluster)]
        by_name = {}
        for rough in self.roughs:
            rows = rough.regression.rows(records, patients)
            means = training_means(rough.models, rows, used)
            by_name[rough.regression.name] = EffectRows.of(rows, rough.correction, means, used)
        all_codes = self.roughs[0].regression.inputs.with_all_codes()
        return (_Block(code_indicators(patients.x.select(all_codes.columns), bool), by_name),)


def add_code_effects(cohort: Cohort, splitting: Splitting, roughs: Sequence[Rough]) -> dict[str, CodedModels]:
    """By the name of the regression. They have the same inputs, and share their passes."""
    if not roughs:
        return {}
    predicting = _Predicting(cohort.encoding, splitting, splitting.thinned(cohort.profile.rows), roughs)
    (blocks,) = cohort.records.keep(predicting.block, parts=1)
    corrections = {rough.regression.name: rough.correction for rough in roughs}
    first = blocks.sum(partial(_first_sums, corrections=corrections))
    searches = {
        name: [EffectSearch(corrections[name], index, sums.fit, sums.curvature) for index in range(len(sums.fit.slope))]
        for name, sums in first.items()
    }
    for _ in range(_MOST_PASSES):
        trials = _proposals(searches)
        if not trials:
            break
        at_trials = blocks.sum(partial(_fit_sums, corrections=corrections, trials=trials))
        for name, sums in at_trials.items():
            for search in searches[name]:
                search.judge(sums)
    return {rough.regression.name: _coded(rough, searches[rough.regression.name], cohort) for rough in roughs}


def _proposals(searches: dict[str, list[EffectSearch]]) -> dict[str, Array]:
    """The next coefficients (models, P) of each regression that has not settled."""
    trials = {}
    for name, by_model in searches.items():
        for search in by_model:
            search.propose()
        if not all(search.is_settled for search in by_model):
            trials[name] = np.stack([search.trial for search in by_model])
    return trials


def _first_sums(block: _Block, corrections: dict[str, Correction]) -> dict[str, _FirstSums]:
    sums = {}
    for name, terms in block.terms(corrections).items():
        curvature = terms.curvature_sums()
        sums[name] = _FirstSums(terms.fit_sums(np.zeros_like(curvature.diagonal)), curvature)
    return sums


def _fit_sums(block: _Block, corrections: dict[str, Correction], trials: dict[str, Array]) -> dict[str, FitSums]:
    terms = block.terms({name: corrections[name] for name in trials})
    return {name: terms[name].fit_sums(coef) for name, coef in trials.items()}


def _coded(rough: Rough, searches: list[EffectSearch], cohort: Cohort) -> CodedModels:
    inputs = rough.regression.inputs
    columns = inputs.positions_among_all_codes(cohort.encoding)
    pairs = zip(rough.models, searches, strict=True)
    models: list[Model] = [WithCodeEffects.of(model, columns, rough.correction, search.coef) for model, search in pairs]
    if all(search.is_settled for search in searches):
        return CodedModels(models, warnings=[])
    message = (
        f"The effects of the codes in {rough.regression.title} had not settled after {_MOST_PASSES} passes. "
        "Read the balance check, and group codes that nearly always come together."
    )
    return CodedModels(models, [Problem("not_converged", None, message)])
