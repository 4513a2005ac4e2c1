"""The warnings that a run's results call for. They leave the lake, so none gives a count from 1 to 10."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from earl_spark.core.inference.diagnostics import POOR_OVERLAP
from earl_spark.data.columns import MIN_CELL, counted
from earl_spark.errors import listing
from earl_spark.rules.scoring import unknown_eligibility
from earl_spark.steps.inference import MAX_PERMUTED_ROWS

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort
    from earl_spark.steps.weights import Weights

# The usual mark for a standardized mean difference, and a few standard errors of chance on top.
_IMBALANCE, _CHANCE = 0.1, 3.0
_FEW_CLUSTERS = 40


def weight_notes(cohort: Cohort, weights: Weights, settings: Settings) -> list[str]:
    found, notes = weights.diagnostics, []
    sizes, poor = found["effective_sample_size"], found["overlap"]["share_poor"]
    if poor > 0.1:
        rows = f"{poor:.0%} of rows" if poor * cohort.profile.rows >= MIN_CELL else "Over a tenth of the rows"
        notes.append(
            f"POOR OVERLAP: {rows} have a propensity outside {POOR_OVERLAP} to {1 - POOR_OVERLAP}. The "
            "data say little about the other treatment for such patients, so the rule and its intervals may mislead. "
            "Restrict the cohort to patients who could get either treatment, or set keep_usual_below."
        )
    if found["n_clipped"]:
        notes.append(
            f"Propensities were clipped to [{settings.clip:g}, "
            f"{1 - settings.clip:g}] in {counted(found['n_clipped'])} rows."
        )
    limit = max(_IMBALANCE, _CHANCE * (1 / sizes["treated"] + 1 / sizes["control"]) ** 0.5)
    if unbalanced := [term for term, gap in found["balance"].items() if abs(gap["after"]) > limit]:
        notes.append(f"The arms still differ after weighting in {listing(unbalanced)}. Check the propensity model.")
    if cohort.census.clusters < _FEW_CLUSTERS:
        notes.append(f"With under {_FEW_CLUSTERS} independent patients or clusters, the intervals are rough.")
    if unknown := weights.reasons["never_treat_unknown"]:
        notes.append(unknown_eligibility(counted(unknown)))
    if settings.splitting == "none":
        notes.append(
            "With splitting: none the nuisances saw every row, so flexible learners make intervals too narrow."
        )
    return notes


def rule_notes(summary: dict[str, Any], settings: Settings) -> list[str]:
    groups, rule, notes = summary["groups"], settings.rule, []
    if fallbacks := sum(group["fallback"] for group in groups):
        notes.append(
            f"{fallbacks:,} of {len(groups) - 1:,} subpopulations are too thin for a rule of their own, "
            "and get the whole population's."
        )
    if short := sum(not group["converged"] and not group["fallback"] for group in groups):
        remedy = "Raise the smallest of rule.lambdas" if rule.relaxed else "Use fewer rule_covariates"
        notes.append(f"The solver stopped short of the optimum for {short:,} of the rules. {remedy}.")
    if (
        rule.max_share is not None
        and (share := (summary["combined"] or groups[0])["share_treated"]) > rule.max_share + 1e-3
    ):
        notes.append(
            f"The rule treats {share:.0%} of the cohort, above max_share: patients who must be treated, or "
            "subpopulations with no rule of their own, take more places than there are."
        )
    if rule.permutations and groups[0]["n"] > MAX_PERMUTED_ROWS:
        notes.append(f"The p-values come from a sample of about {MAX_PERMUTED_ROWS:,} rows.")
    return notes
