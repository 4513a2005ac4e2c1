"""Gives every label its own shift of the default learners' predictions, from sums by label over all the rows.

The propensity is made to match each label's share treated, over all the folds. An outcome's shifts are shrunk, and
come from the model's training folds alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Model
from earl_spark.core.nuisance.labels import ResidualSums
from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.data.encoding import Encoding
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.correcting import training_means
from earl_spark.steps.regressions import Regression, Splitting

# Passes for each column. Newton's method starts near its goal, since the model has seen the labels' shares.
_MATCHING_ROUNDS = 2


@dataclass(frozen=True)
class LabelEffects:
    """For each column of the label book, `shifts` (L, models) on each model's `scales`. Or all models share one."""

    scales: list[ResponseScale]
    shifts: tuple[Array, ...]

    def apply(self, model: int, labels: Array, means: Array) -> Array:
        """`labels` is (n, columns), and `means` (n, outputs) are by the model of this index."""
        model %= len(self.scales)
        shift = np.sum([table[label, model] for table, label in zip(self.shifts, labels.T, strict=True)], axis=0)
        return self.scales[model].shifted(means, shift[:, None])


@dataclass(frozen=True)
class Unshifted:
    """A regression's `models`, and the `scales` of their responses."""

    regression: Regression[Model]
    models: list[Model]
    scales: list[ResponseScale]


@dataclass(frozen=True)
class _Predicted(Columns):
    """`labels` is (n, columns), and `means` and `used` are (n, models). The others are (n,)."""

    labels: Array
    response: Array
    weight: Array
    means: Array
    used: Array


@dataclass(frozen=True)
class _Pass:
    """`teaches` (models, folds) marks the folds from which each model of an outcome gets its effects."""

    encoding: Encoding
    splitting: Splitting
    teaches: Array
    fits: list[Unshifted]

    def predict(self, records: pa.Table) -> tuple[dict[str, _Predicted]]:
        patients = self.encoding.encode(records)
        fold = self.splitting.fold(patients.cluster)
        is_its_model = np.arange(self.splitting.model_count)[:, None] == fold % self.splitting.model_count
        predicted = {}
        for fit in self.fits:
            rows = fit.regression.rows(records, patients)
            used = is_its_model if fit.regression.is_of_treatment else self.teaches[:, fold]
            means = training_means(fit.models, rows, used)
            if fit.regression.is_of_treatment:
                means, used = means.sum(axis=0, keepdims=True), used.any(axis=0, keepdims=True)
            predicted[fit.regression.name] = _Predicted(
                patients.labels, rows.response, rows.sample_weight, means.T, used.T
            )
        return (predicted,)


def fit_label_effects(cohort: Cohort, splitting: Splitting, fits: list[Unshifted]) -> dict[str, LabelEffects]:
    """By the name of the regression. One pass predicts, and the later ones read only the predictions."""
    columns = cohort.encoding.labels.columns
    if not columns or not fits:
        return {}
    job = _Pass(cohort.encoding, splitting, splitting.thinned(cohort.profile.rows), fits)
    (predicted,) = cohort.records.keep(job.predict, parts=1)
    effects = {}
    for fit in fits:
        scales = fit.scales[:1] if fit.regression.is_of_treatment else fit.scales
        no_shifts = tuple(np.zeros((len(column), len(scales)), np.float32) for column in columns)
        effects[fit.regression.name] = LabelEffects(scales, no_shifts)

    propensities = {fit.regression.name for fit in fits if fit.regression.is_of_treatment}
    for round_number in range(_MATCHING_ROUNDS if propensities else 1):
        for position in range(len(columns)):
            moving = {name: effects[name] for name in effects if round_number == 0 or name in propensities}
            sums = predicted.sum(partial(_residual_sums, effects=moving, position=position))
            for name, by_model in sums.items():
                steps = [
                    each.newton_steps() if name in propensities else each.shrunken_effects()
                    for each in by_model.values()
                ]
                effects[name] = _moved(effects[name], position, np.column_stack(steps))
    return effects


def _residual_sums(
    block: dict[str, _Predicted], effects: dict[str, LabelEffects], position: int
) -> dict[str, dict[int, ResidualSums]]:
    """By regression and by model, for the labels of the column at this position."""
    sums: dict[str, dict[int, ResidualSums]] = {name: {} for name in effects}
    for name, so_far in effects.items():
        for model, scale in enumerate(so_far.scales):
            rows = block[name].where(block[name].used[:, model])
            means = so_far.apply(model, rows.labels, rows.means[:, [model]])[:, 0]
            sums[name][model] = ResidualSums.of(
                label=rows.labels[:, position],
                labels=len(so_far.shifts[position]),
                residual=rows.weight * (rows.response - means) / scale.unit,
                slope=rows.weight * scale.slopes(means),
            )
    return sums


def _moved(effects: LabelEffects, position: int, steps: Array) -> LabelEffects:
    shifts = list(effects.shifts)
    shifts[position] = shifts[position] + steps
    return replace(effects, shifts=tuple(shifts))
