"""Gathers the stages' results into the rule and the summary."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from earl_spark.core.diagnostics import POOR_OVERLAP
from earl_spark.core.value import POLICIES, ValueSums, estimates, share_treated, tailoring_helps
from earl_spark.data.columns import MIN_CELL, typed
from earl_spark.data.features import term_names
from earl_spark.errors import listing
from earl_spark.rule import Rule
from earl_spark.stages.evaluation import COMBINED

if TYPE_CHECKING:
    from earl_spark.settings import Settings
    from earl_spark.stages.cohort import Cohort
    from earl_spark.stages.rules import Rules
    from earl_spark.stages.weights import Weights

FORMAT = 1
# The usual mark for a standardized mean difference, and a few standard errors of chance on top.
_IMBALANCE, _CHANCE = 0.1, 3.0
_FEW_CLUSTERS = 40


def describe_data(cohort: Cohort) -> dict[str, Any]:
    """Two cohorts with the same description have the same rows, read the same way."""
    encoding, roles = cohort.encoding, cohort.encoding.roles
    control = next(level for level in cohort.profile.labels[roles.treatment].counts if level != encoding.treated)
    return {
        "n": cohort.profile.rows,
        "n_clusters": cohort.census.clusters,
        "n_dropped": cohort.profile.dropped,
        "treated": typed(str(encoding.treated), roles.kinds[roles.treatment]),
        "control": typed(control, roles.kinds[roles.treatment]),
        "outcome_label": encoding.event,
        "fingerprint": f"{cohort.profile.fingerprint % 2**64:016x}",
    }


def build_rule(cohort: Cohort, rules: Rules, settings: Settings) -> Rule:
    encoding, data = cohort.encoding, describe_data(cohort)
    features = {feature.name: feature for feature in encoding.features}
    groups = {
        key: tuple(encoding.in_own_units(rules.fit(group).coef, settings.rule_columns).tolist())
        for key, group in ({(): 0} | encoding.groups).items()
        if group not in rules.fallbacks
    }
    own = tuple(features[name] for name in dict.fromkeys(settings.rule_columns))
    return Rule(settings.treatment, data["treated"], data["control"], own, encoding.roles.by, groups)


def describe_groups(
    rule: Rule, rules: Rules, sums: dict[int, ValueSums], cohort: Cohort, weights: Weights, settings: Settings
) -> dict[str, Any]:
    terms, kinds = term_names(rule.features), cohort.encoding.roles.kinds
    groups = []
    for key, group in ({(): 0} | cohort.encoding.groups).items():
        fit, value = rules.fit(group), _value(sums[group], weights, settings, group)
        penalty, shift = rules.plan.candidates[fit.choice].tolist()
        labels = zip(rule.by, key, strict=False)
        entry = {
            "group": {name: None if level is None else typed(level, kinds[name]) for name, level in labels},
            "n": int(weights.arms[group].sum()),
            "n_treated": int(weights.arms[group, 1]),
            "fallback": group in rules.fallbacks,
            "fallback_reason": rules.fallbacks.get(group),
            "lambda": penalty,
            "shift": shift,
            "objective": fit.objective,
            "converged": all(rules.fit(group, target).converged for target in range(-1, rules.plan.folds)),
            "fitting": "summed" if (0 if group in rules.fallbacks else group) in rules.summed else "grouped",
            "coefficients": dict(zip(terms, rule.groups.get(key, rule.groups[()]), strict=True)),
            **value,
            "tuning": None,
        }
        if group not in rules.fallbacks:
            lambdas, shifts = rules.plan.candidates.T.tolist()
            held_out = value["value"]["treat_none"]["estimate"] + settings.sign * fit.gains
            entry["tuning"] = {
                "lambda": lambdas,
                "shift": shifts,
                "loss": fit.risks.tolist(),
                "value": held_out.tolist(),
            }
        groups.append(entry)
    return {"groups": groups, "combined": _value(sums[COMBINED], weights, settings, 0) if rule.by else None}


def _value(sums: ValueSums, weights: Weights, settings: Settings, group: int) -> dict[str, Any]:
    """A subpopulation that barely has an arm gets no estimates: they would rest on the outcome model alone."""
    if group and (weights.cells[group].sum(axis=0).min() < MIN_CELL or sums.clusters < 2):
        alternatives = (*POLICIES, "observed")
        blank = {"value": dict.fromkeys(alternatives), "gain": dict.fromkeys(alternatives[1:]), "ate": None}
        unknown = {"ipw": blank, "crude_difference": None, "tailoring_helps": False}
        return {"share_treated": share_treated(sums), **blank, **unknown}
    found = estimates(sums, weights.origin, settings.sign, settings.rule.cv_folds)
    return {"share_treated": share_treated(sums), **found, "tailoring_helps": tailoring_helps(found["gain"])}


def weight_notes(cohort: Cohort, weights: Weights, settings: Settings) -> list[str]:
    found, notes = weights.diagnostics, []
    sizes, poor = found["effective_sample_size"], found["overlap"]["share_poor"]
    if poor > 0.1:
        notes.append(
            f"POOR OVERLAP: {poor:.0%} of rows have a propensity outside {POOR_OVERLAP} to {1 - POOR_OVERLAP}. The "
            "data say little about the other treatment for such patients, so the rule and its intervals may mislead. "
            "Restrict the cohort to patients who could get either treatment."
        )
    if found["n_clipped"]:
        share = f"{found['share_clipped']:.1%}" if found["share_clipped"] >= 0.001 else "under 0.1%"
        notes.append(f"Propensities were clipped to [{settings.clip:g}, {1 - settings.clip:g}] in {share} of rows.")
    limit = max(_IMBALANCE, _CHANCE * (1 / sizes["treated"] + 1 / sizes["control"]) ** 0.5)
    if unbalanced := [term for term, gap in found["balance"].items() if abs(gap["after"]) > limit]:
        notes.append(f"The arms still differ after weighting in {listing(unbalanced)}. Check the propensity model.")
    if cohort.census.clusters < _FEW_CLUSTERS:
        notes.append(f"With only {cohort.census.clusters} independent patients or clusters, the intervals are rough.")
    if settings.splitting == "none":
        notes.append(
            "With splitting: none the nuisances saw every row, so flexible learners make intervals too narrow."
        )
    return notes


def rule_notes(groups: list[dict[str, Any]]) -> list[str]:
    notes = []
    if fallbacks := sum(group["fallback"] for group in groups):
        notes.append(
            f"{fallbacks:,} of {len(groups) - 1:,} subpopulations are too thin for a rule of their own, "
            "and get the whole population's."
        )
    if short := sum(not group["converged"] and not group["fallback"] for group in groups):
        notes.append(
            f"The solver stopped short of the optimum for {short:,} of the rules. Raise the smallest of rule.lambdas."
        )
    return notes
