"""From costs to rules. Kernel rules and short rules are linear rules on other columns, so one tuner serves all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.kernels import Kernel
from earl_spark.core.policy.search import value_search
from earl_spark.core.policy.selection import select_terms
from earl_spark.core.policy.tuning import Fit, Fits, Moments, Plan, Tuning, tune
from earl_spark.core.solvers.risk import Passes


@dataclass(frozen=True)
class Recipe:
    """`tried` are the values of the kernel's parameter to tune over. With `search`, the value is searched directly."""

    plan: Plan
    kernel: Kernel | None = None
    tried: tuple[float, ...] = ()
    max_terms: int | None = None
    search: bool = False
    seed: int = 0

    @property
    def fitted_width(self) -> int:
        """The columns that a kernel adds to a row while it is fitted."""
        return 0 if self.kernel is None else max(len(self.kernel.feature_map(own).mixing) for own in self.tried)


def learn(rows: Passes, recipe: Recipe, targets: Sequence[int], groups: dict[int, Moments] | None = None) -> Fits:
    """Coefficients are on the design's columns, and then on the kernel's whole basis."""
    if recipe.search:
        return value_search(rows.guide, recipe.plan, targets, recipe.seed)
    if recipe.kernel is not None:
        tries = [_curved(rows, recipe.plan, recipe.kernel, parameter, targets) for parameter in recipe.tried]
        return {key: _best([fits[key] for fits in tries]) for key in tries[0]}
    if recipe.max_terms is not None and recipe.max_terms < len(recipe.plan.units) - 1:
        return _short(rows, recipe.plan, recipe.max_terms, targets)
    return tune(rows, recipe.plan, targets, groups)


def average(parts: Sequence[Fit]) -> Fit:
    coef = np.mean([part.coef for part in parts], axis=0)
    return Fit(coef, all(part.converged for part in parts), parts=tuple(parts))


def rule_scores(x: Design, kernel: Kernel | None, coef: Array) -> Array:
    """Scores (m, n) of the rules `coef` (m, terms) that `learn` gives."""
    scores = x.scores(coef[:, : x.width])
    return scores if kernel is None else scores + kernel.scores(x.to_array()[:, 1:], coef[:, x.width :])


def _curved(rows: Passes, plan: Plan, kernel: Kernel, parameter: float, targets: Sequence[int]) -> Fits:
    features = kernel.feature_map(parameter)
    added = features.mixing.shape[1]
    wider = replace(plan, units=np.append(plan.units, np.ones(added)), kernel_terms=added)
    candidates = np.column_stack([plan.candidates, np.full(len(plan.candidates), parameter)])
    return {
        key: replace(fit, coef=features.on_basis(fit.coef), tuning=replace(_tuning(fit), candidates=candidates))
        for key, fit in tune(rows.recoded(lambda _, x: features.expand(x)), wider, targets).items()
    }


def _tuning(fit: Fit) -> Tuning:
    assert fit.tuning is not None
    return fit.tuning


def _best(fits: list[Fit]) -> Fit:
    """The fit with the highest cross-validated gain, and the first of equals, with every fit's candidates."""
    tunings = [_tuning(fit) for fit in fits]
    place = int(np.argmax(np.array([own.gains[own.choice] for own in tunings], np.float32)))
    candidates, risks, gains = (
        np.concatenate([getattr(own, name) for own in tunings]) for name in ("candidates", "risks", "gains")
    )
    choice = place * len(tunings[0].gains) + tunings[place].choice
    return replace(fits[place], tuning=Tuning(candidates, risks, gains, choice))


def _short(rows: Passes, plan: Plan, count: int, targets: Sequence[int]) -> Fits:
    """Each left-out fold has a selection of its own, so the held-out value pays for selecting."""
    selected = select_terms(rows, plan, targets, count)
    alike: dict[tuple[tuple[int, tuple[int, ...]], ...], list[int]] = {}
    for target in targets:
        own = tuple((group, tuple(columns)) for (group, left), columns in selected.items() if left == target)
        alike.setdefault(own, []).append(target)
    fits: Fits = {}
    for selection, sharing in alike.items():
        fits |= _on_columns(rows, plan, {group: np.array(columns) for group, columns in selection}, sharing)
    return fits


def _on_columns(rows: Passes, plan: Plan, columns: dict[int, Array], targets: Sequence[int]) -> Fits:
    width = max(map(len, columns.values()))

    def units(group: int) -> Array:
        # The paper's penalty is on raw columns. Restoring their units lets groups with other columns share a plan.
        return np.append(1, plan.units[columns[group][1:]]) if plan.objective == "paper" else np.ones(1)

    def narrow(group: int, x: Design) -> Design:
        return Design(
            np.pad(x.select(columns[group]).to_array() * units(group), ((0, 0), (0, width - len(columns[group]))))
        )

    fits = {}
    for (group, target), fit in tune(rows.recoded(narrow), replace(plan, units=np.ones(width)), targets).items():
        coef = np.zeros(len(plan.units))
        coef[columns[group]] = fit.coef[: len(columns[group])] * units(group)
        fits[group, target] = replace(fit, coef=coef)
    return fits
