"""From costs to coefficients. Kernel and short rules are linear rules on other columns, so one tuner serves all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.fits import Fit, Fits, Tuning
from earl_spark.core.policy.grid import Moments, TuningGrid
from earl_spark.core.policy.kernels import Kernel
from earl_spark.core.policy.search import value_search
from earl_spark.core.policy.selection import select_columns
from earl_spark.core.policy.tuning import tune
from earl_spark.core.solvers.rows import Passes


@dataclass(frozen=True)
class RuleSpec:
    """How to learn a linear rule. `kernel_parameters` are tuned over. With `search`, the value is searched directly."""

    grid: TuningGrid
    kernel: Kernel | None = None
    kernel_parameters: tuple[float, ...] = ()
    max_terms: int | None = None
    search: bool = False
    seed: int = 0


def learn_coefficients(
    rows: Passes, spec: RuleSpec, held_out_folds: Sequence[int], sums_by_key: dict[int, Moments] | None = None
) -> Fits[Array]:
    """Coefficients are on the design's columns, and then on the kernel's whole basis. Known moments save a pass."""
    if spec.search:
        return value_search(rows.in_memory, spec.grid.folds, held_out_folds, spec.seed)
    if spec.kernel is not None:
        tries = [_curved(rows, spec.grid, spec.kernel, value, held_out_folds) for value in spec.kernel_parameters]
        return {key: _best([fits[key] for fits in tries]) for key in tries[0]}
    if spec.max_terms is not None and spec.max_terms < spec.grid.width - 1:
        return _short(rows, spec.grid, spec.max_terms, held_out_folds)
    return tune(rows, spec.grid, held_out_folds, sums_by_key)


def _curved(
    rows: Passes, grid: TuningGrid, kernel: Kernel, parameter: float, held_out_folds: Sequence[int]
) -> Fits[Array]:
    features = kernel.feature_map(parameter)
    added_columns = features.mixing.shape[1]
    wider_grid = replace(grid, scales=np.append(grid.scales, np.ones(added_columns)), kernel_columns=added_columns)
    fits = tune(rows.recoded(lambda _, x: features.expand(x)), wider_grid, held_out_folds)
    candidates = np.column_stack([grid.candidates, np.full(len(grid.candidates), parameter)])
    return {
        key: replace(fit.mapped(features.on_whole_basis), tuning=replace(_tuning(fit), candidates=candidates))
        for key, fit in fits.items()
    }


def _tuning(fit: Fit[Array]) -> Tuning:
    assert fit.tuning is not None
    return fit.tuning


def _best(fits: list[Fit[Array]]) -> Fit[Array]:
    """The fit with the highest cross-validated gain, and the first of equals, with every fit's candidates."""
    tunings = [_tuning(fit) for fit in fits]
    best = int(np.argmax(np.array([tuning.gains[tuning.choice] for tuning in tunings], np.float32)))
    joined = Tuning(
        candidates=np.concatenate([tuning.candidates for tuning in tunings]),
        risks=np.concatenate([tuning.risks for tuning in tunings]),
        gains=np.concatenate([tuning.gains for tuning in tunings]),
        choice=best * len(tunings[0].gains) + tunings[best].choice,
    )
    return replace(fits[best], tuning=joined)


@dataclass(frozen=True)
class _Selection:
    """The chosen design columns of each fit key, padded with zeros to one width so that all are tuned together."""

    grid: TuningGrid
    columns: dict[int, Array]

    @property
    def width(self) -> int:
        return max(len(columns) for columns in self.columns.values())

    def scales(self, fit_key: int) -> Array:
        """The paper's penalty is on raw columns. Restoring their units lets keys with other columns share a grid."""
        if self.grid.objective != "paper":
            return np.ones(1)
        return np.append(1, self.grid.scales[self.columns[fit_key][1:]])

    def narrow(self, fit_key: int, x: Design) -> Design:
        chosen = x.select(self.columns[fit_key]).to_array() * self.scales(fit_key)
        return Design(np.pad(chosen, ((0, 0), (0, self.width - chosen.shape[1]))))

    def widen(self, fit_key: int, coef: Array) -> Array:
        columns = self.columns[fit_key]
        on_all_columns = np.zeros(self.grid.width)
        on_all_columns[columns] = coef[: len(columns)] * self.scales(fit_key)
        return on_all_columns


def _short(rows: Passes, grid: TuningGrid, max_terms: int, held_out_folds: Sequence[int]) -> Fits[Array]:
    """Each held-out fold has a selection of its own, so the held-out value pays for selecting."""
    selected = select_columns(rows, grid.folds, held_out_folds, max_terms)
    # Folds that select the same columns are tuned together, which saves passes.
    folds_by_choice = defaultdict(list)
    for held_out_fold in held_out_folds:
        choice = tuple((key, tuple(columns)) for (key, fold), columns in selected.items() if fold == held_out_fold)
        folds_by_choice[choice].append(held_out_fold)
    fits = {}
    for choice, folds in folds_by_choice.items():
        selection = _Selection(grid, {fit_key: np.array(columns) for fit_key, columns in choice})
        narrow_grid = replace(grid, scales=np.ones(selection.width))
        for (fit_key, fold), fit in tune(rows.recoded(selection.narrow), narrow_grid, folds).items():
            fits[fit_key, fold] = fit.mapped(partial(selection.widen, fit_key))
    return fits
