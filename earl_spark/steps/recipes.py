"""From the `rule` settings to a recipe of the core."""

from __future__ import annotations

from earl_spark.config.settings import RuleSettings
from earl_spark.core.design import Array
from earl_spark.core.inference import permutation
from earl_spark.core.policy import kernels, search
from earl_spark.core.policy.recipes import Recipe
from earl_spark.core.policy.tuning import DEFAULT_LAMBDAS, DEFAULT_SHIFTS, Plan
from earl_spark.errors import InputError

_MAX_COEFFICIENTS = 5_000_000


def choose_recipe(rule: RuleSettings, units: Array, rows: int, groups: int, seed: int) -> Recipe:
    """`units` has an entry for each term of the rule, the intercept too."""
    terms, centered = len(units) - 1, rule.objective == "centered"
    if rule.method == "value_search" and not searchable(rows, terms):
        raise InputError(
            f"Value search is limited to {search.MAX_ROWS:,} rows and {search.MAX_TERMS} terms, and this rule has "
            f"{rows:,} and {terms:,}. Use method: earl, which has no such limit."
        )
    if rule.permutations and terms > permutation.MAX_TERMS:
        raise InputError(f"rule.permutations is limited to {permutation.MAX_TERMS} terms. List fewer rule_covariates.")
    if groups * terms > _MAX_COEFFICIENTS:
        raise InputError(
            f"{groups:,} subpopulations of {terms:,} terms pass {_MAX_COEFFICIENTS:,} coefficients. "
            "Use fewer of either."
        )
    # A shift leads a smooth loss toward least squares. It does no such thing for hinge.
    shifts = rule.shifts or (DEFAULT_SHIFTS if centered and rule.loss != "hinge" else (0.0,))
    lambdas = DEFAULT_LAMBDAS[rule.objective]
    if centered and rule.l1_ratio:
        lambdas = tuple(penalty / max(rule.l1_ratio, 0.05) for penalty in DEFAULT_LAMBDAS["lasso"])
    grid = tuple(sorted(set(rule.lambdas or lambdas), reverse=True)), tuple(sorted(set(shifts)))
    adaptive = centered and rule.method == "earl" and rule.lambdas is None
    plan = Plan(rule.loss, rule.objective, *grid, rule.cv_folds, units, rule.l1_ratio, adaptive=adaptive)
    if rule.kernel == "linear":
        return Recipe(plan, max_terms=rule.max_terms, search=rule.method == "value_search", seed=seed)
    return Recipe(plan, *_kernel(rule, terms, seed))


def searchable(rows: int, terms: int) -> bool:
    return rows <= search.MAX_ROWS and terms <= search.MAX_TERMS


def _kernel(rule: RuleSettings, terms: int, seed: int) -> tuple[kernels.Kernel, tuple[float, ...]]:
    if not 0 < terms <= kernels.MAX_INPUTS:
        raise InputError(f"A kernel rule takes 1 to {kernels.MAX_INPUTS} terms, not {terms:,}. Change rule_covariates.")
    given = tuple(sorted(set(rule.kernel_parameters or ())))
    if rule.kernel == "radial":
        gammas = given or tuple(gamma / terms for gamma in kernels.DEFAULT_GAMMAS)
        return kernels.radial(terms, gammas, seed), gammas
    fitting = [d for d in kernels.DEFAULT_DEGREES if kernels.monomial_count(terms, d) <= kernels.MAX_MONOMIALS]
    degrees = given or tuple(map(float, fitting or [2]))
    if kernels.monomial_count(terms, int(degrees[-1])) > kernels.MAX_MONOMIALS:
        raise InputError(
            f"Degree {degrees[-1]:g} in {terms} terms makes over {kernels.MAX_MONOMIALS} products. "
            "List fewer rule_covariates, or use a lower degree or kernel: radial."
        )
    return kernels.polynomial(terms, int(degrees[-1])), degrees
