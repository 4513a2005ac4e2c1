"""The learner of linear and kernel rules: from the `rule` settings to a RuleSpec of the core, and back to functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from earl_spark.config.rule import RuleSettings
from earl_spark.core.arms import singled_out
from earl_spark.core.design import Array
from earl_spark.core.inference import permutation
from earl_spark.core.policy import kernels, search, several
from earl_spark.core.policy.fits import Fits
from earl_spark.core.policy.grid import DEFAULT_LAMBDAS, DEFAULT_SHIFTS, Moments, TuningGrid, moments
from earl_spark.core.policy.linear import RuleSpec, learn_coefficients
from earl_spark.core.policy.pooling import Blend
from earl_spark.core.solvers.rows import CostBlock, Passes
from earl_spark.data.features import Feature
from earl_spark.errors import InputError
from earl_spark.rules.forms.base import DecisionFunction, LearningTask, RuleLearner
from earl_spark.rules.forms.by_arm import ByArm
from earl_spark.rules.forms.kernel import Curve, KernelFunction
from earl_spark.rules.forms.linear import LinearFunction, linear_blend
from earl_spark.rules.forms.tidy import without_unused_features

_MAX_COEFFICIENTS = 5_000_000
# The default penalties grow as the lasso's share of them falls, but only down to this share.
_LEAST_L1_RATIO = 0.05
# With a large shift the logistic loss is close to least squares, so the pilot's score follows the benefit.
_PILOT_SHIFT = 8.0
_PILOT_LAMBDAS, _PILOT_KERNEL_LAMBDAS = (1e-3,), (1.0, 0.1, 0.01, 1e-3)


@dataclass(frozen=True)
class LinearLearner(RuleLearner):
    spec: RuleSpec

    def learn(
        self, rows: Passes, held_out_folds: Sequence[int], surveyed: dict[int, Moments] | None = None
    ) -> Fits[DecisionFunction]:
        fits = learn_coefficients(rows, self.spec, held_out_folds, surveyed)
        return {key: fit.mapped(self._function) for key, fit in fits.items()}

    def _function(self, coef: Array) -> DecisionFunction:
        if (arms := self.spec.grid.score_count) > 1:
            return ByArm(tuple(map(LinearFunction, several.centered(coef, arms))))
        kernel = self.spec.kernel
        return LinearFunction(coef) if kernel is None else KernelFunction(coef, Curve.on_design(kernel))

    def survey(self, block: CostBlock) -> dict[int, Moments]:
        return moments(block, self.spec.grid)

    @property
    def extra_width(self) -> int:
        kernel = self.spec.kernel
        if kernel is None:
            return 0
        return max(len(kernel.feature_map(parameter).mixing) for parameter in self.spec.kernel_parameters)

    @property
    def in_memory_only(self) -> bool:
        return self.spec.search

    def pilot(self) -> RuleLearner:
        grid = replace(
            self.spec.grid,
            loss="logistic",
            objective="centered",
            lambdas=_PILOT_LAMBDAS if self.spec.kernel is None else _PILOT_KERNEL_LAMBDAS,
            shifts=(_PILOT_SHIFT,),
            l1_ratio=0.0,
        )
        return LinearLearner(replace(self.spec, grid=grid, search=False))

    def blended(self, whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> DecisionFunction:
        # A blend has the terms of both, which may be too many.
        return super().blended(whole, apart, blend) if self.spec.max_terms else linear_blend(whole, apart, blend)

    def tidy(
        self, features: tuple[Feature, ...], functions: list[DecisionFunction]
    ) -> tuple[tuple[Feature, ...], list[DecisionFunction]]:
        if curved := [function for function in functions if isinstance(function, KernelFunction)]:
            used = np.any([function.used_sections() for function in curved], axis=0).tolist()
            return features, [function.with_sections(used) for function in curved]
        if self.spec.grid.l1_ratio or self.spec.max_terms:
            return without_unused_features(features, functions)
        return features, functions


def make_linear_learner(task: LearningTask) -> LinearLearner:
    rule = task.settings
    terms = len(task.scaling.term) - 1
    _check_limits(task, terms)
    grid = TuningGrid(
        loss=rule.loss,
        objective=rule.objective,
        lambdas=tuple(sorted(set(rule.lambdas or _default_lambdas(rule)), reverse=True)),
        shifts=tuple(sorted(set(rule.shifts or _default_shifts(rule)))),
        folds=task.folds,
        scales=task.scaling.column_scales,
        l1_ratio=rule.l1_ratio,
        adaptive=rule.adaptive,
        score_count=len(singled_out(task.arms)),
    )
    if rule.kernel == "linear":
        return LinearLearner(
            RuleSpec(grid, max_terms=rule.max_terms, search=rule.method == "value_search", seed=task.seed)
        )
    parameters = tuple(sorted(set(rule.kernel_parameters or ())))
    if rule.kernel == "radial":
        gammas = parameters or tuple(gamma / terms for gamma in kernels.DEFAULT_GAMMAS)
        return LinearLearner(RuleSpec(grid, kernels.radial(terms, gammas, task.seed), kernel_parameters=gammas))
    degrees = _degrees(parameters, terms)
    return LinearLearner(RuleSpec(grid, kernels.polynomial(terms, int(degrees[-1])), kernel_parameters=degrees))


def _default_lambdas(rule: RuleSettings) -> tuple[float, ...]:
    if rule.objective == "centered" and rule.l1_ratio:
        return tuple(penalty / max(rule.l1_ratio, _LEAST_L1_RATIO) for penalty in DEFAULT_LAMBDAS["lasso"])
    return DEFAULT_LAMBDAS[rule.objective]


def _default_shifts(rule: RuleSettings) -> tuple[float, ...]:
    """A shift leads a smooth loss toward least squares. It does no such thing for hinge."""
    return DEFAULT_SHIFTS if rule.objective == "centered" and rule.loss != "hinge" else (0.0,)


def _degrees(given: tuple[float, ...], terms: int) -> tuple[float, ...]:
    affordable = [
        float(degree)
        for degree in kernels.DEFAULT_DEGREES
        if kernels.monomial_count(terms, degree) <= kernels.MAX_MONOMIALS
    ]
    degrees = given or tuple(affordable) or (2.0,)
    if kernels.monomial_count(terms, int(degrees[-1])) > kernels.MAX_MONOMIALS:
        raise InputError(
            f"Degree {degrees[-1]:g} in {terms} terms makes over {kernels.MAX_MONOMIALS} products. "
            "List fewer rule_covariates, or use a lower degree or kernel: radial.",
            code="too_many_terms",
        )
    return degrees


def _check_limits(task: LearningTask, terms: int) -> None:
    rule = task.settings
    if rule.method == "value_search" and not search.is_searchable(task.rows, terms):
        message = (
            f"Value search is limited to {search.MAX_ROWS:,} rows and {search.MAX_TERMS} terms, and this rule has "
            f"{task.rows:,} and {terms:,}. Use method: earl, which has no such limit."
        )
    elif rule.permutations and terms > permutation.MAX_TERMS:
        message = f"rule.permutations is limited to {permutation.MAX_TERMS} terms. List fewer rule_covariates."
    elif task.subpopulations * terms * len(singled_out(task.arms)) > _MAX_COEFFICIENTS:
        message = (
            f"{task.subpopulations:,} subpopulations of {terms:,} terms pass {_MAX_COEFFICIENTS:,} coefficients. "
            "Use fewer of either."
        )
    elif rule.kernel != "linear" and not 0 < terms <= kernels.MAX_INPUTS:
        message = f"A kernel rule takes 1 to {kernels.MAX_INPUTS} terms, not {terms:,}. Change rule_covariates."
    else:
        return
    raise InputError(message, code="too_many_terms")
