"""Gathers the stages' results into the summary."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from earl_spark import __version__
from earl_spark.core.policy.tuning import Fit
from earl_spark.data.columns import typed
from earl_spark.data.features import Number, term_names
from earl_spark.steps.evaluation import COMBINED
from earl_spark.steps.export import linear_part, treatment_labels
from earl_spark.steps.inference import paper_figures, permutation_tests
from earl_spark.steps.notes import weight_notes

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort
    from earl_spark.steps.rules import Rules
    from earl_spark.steps.weights import Weights
    from earl_spark.workflows.run import Run

FORMAT = 1


class Analysis(NamedTuple):
    """A weighted cohort, and the summary that later stages add to."""

    cohort: Cohort
    weights: Weights
    summary: dict[str, Any]


def start_summary(run: Run, cohort: Cohort, nuisances: dict[str, Any], weights: Weights) -> dict[str, Any]:
    settings = run.settings
    return {
        "format": FORMAT,
        "version": __version__,
        "run_dir": run.folder,
        "mlflow_run_id": None,
        "model_uri": None,
        "engine": run.engine.name,
        "warnings": weight_notes(cohort, weights, settings) + cohort.notes + nuisances["warnings"],
        "settings": settings.describe(),
        "data": describe_data(cohort),
        "eligibility": weights.reasons if weights.mass[0, 1:].any() else None,
        "nuisances": nuisances,
        "diagnostics": weights.diagnostics,
        "groups": [],
    }


def describe_data(cohort: Cohort) -> dict[str, Any]:
    """Two cohorts with the same description have the same rows, read the same way."""
    return {
        "n": cohort.profile.rows,
        "n_clusters": cohort.census.clusters,
        "n_dropped": cohort.profile.dropped,
        "n_unseen_outcomes": cohort.profile.no_outcome.counts.total(),
        **dict(zip(("treated", "control"), treatment_labels(cohort), strict=True)),
        "outcome_label": cohort.encoding.event,
        "fingerprint": f"{cohort.profile.fingerprint % 2**64:016x}",
    }


def describe_groups(
    cohort: Cohort, weights: Weights, rules: Rules, values: dict[int, dict[str, Any]], settings: Settings
) -> dict[str, Any]:
    roles, groups = cohort.encoding.roles, []
    tests = permutation_tests(weights, rules, settings.seed) if rules.settings.permutations else {}
    for key, group in ({(): 0} | cohort.encoding.groups).items():
        labels, own = zip(roles.by, key, strict=False), group not in rules.fallbacks
        entry = {
            "group": {name: None if level is None else typed(level, roles.kinds[name]) for name, level in labels},
            "n": int(weights.arms[group].sum()),
            "n_treated": int(weights.arms[group, 1]),
            "fallback": not own,
            "fallback_reason": rules.fallbacks.get(group),
            "converged": all(rules.fit(group, target).converged for target in rules.recipe.plan.targets),
            "fitting": "summed" if group * own in rules.summed else "grouped",
            **describe_fit(cohort, rules.fit(group), settings, tests.get(group)),
            **values[group],
            "tuning": _tuning(rules.fit(group), values[group], settings.sign) if own else None,
        }
        if rules.settings.max_share is not None:
            entry["price"] = float(rules.costs.prices[group * own]) if rules.settings.method != "q_learning" else None
        groups.append(entry)
    if rules.fit(0).parts and rules.settings.relaxed:
        groups[0]["paper"] = paper_figures(weights, rules)
    return {"terms": _terms(cohort, settings), "groups": groups, "combined": values.get(COMBINED)}


def _terms(cohort: Cohort, settings: Settings) -> dict[str, dict[str, Any]]:
    """Each term's standard deviation, and whether it is a yes-or-no indicator."""
    encoding, spreads = cohort.encoding, cohort.profile.numbers
    features = encoding.features_of(settings.rule_columns)
    deviations = encoding.unit[encoding.terms_of(settings.rule_columns)]
    amounts = {own.name for own in features if isinstance(own, Number)}
    amounts -= {
        name
        for name in amounts
        if (spreads[name].low, spreads[name].high) == (0, 1) and encoding.roles.kinds[name] != "real"
    }
    pairs = list(zip(term_names(features), deviations.tolist(), strict=True))[1:]
    return {term: {"sd": deviation, "indicator": term not in amounts} for term, deviation in pairs}


def describe_fit(cohort: Cohort, fit: Fit, settings: Settings, tests: dict[int, float] | None = None) -> dict[str, Any]:
    """An averaged rule has the median λ and s, and the mean objective, of its `fold_rules`."""
    encoding, columns = cohort.encoding, settings.rule_columns
    terms = term_names(encoding.features_of(columns))
    tuned = [own for own in fit.parts or [fit] if own.tuning]
    found: dict[str, Any] = {"lambda": None, "shift": None, "objective": None}
    if tuned:
        chosen = np.quantile(
            [own.tuning.candidates[own.tuning.choice] for own in tuned if own.tuning], 0.5, axis=0, method="lower"
        )
        found |= dict(zip(("lambda", "shift", "kernel_parameter"), chosen.tolist(), strict=False))
        found["objective"] = float(np.mean([own.objective or 0 for own in tuned]))
    found["coefficients"] = dict(zip(terms, linear_part(cohort, settings, fit.coef).tolist(), strict=True))
    if tests is not None:
        places = np.searchsorted(encoding.slots_of(columns), encoding.slot[encoding.terms_of(columns)]).tolist()
        found["p_values"] = {
            term: None if np.isnan(tests[at]) else tests[at] for term, at in zip(terms, places, strict=True) if at
        }
    if fit.parts:
        found["fold_rules"] = [describe_fit(cohort, part, settings) for part in fit.parts]
    return found


def _tuning(fit: Fit, value: dict[str, Any], sign: float) -> dict[str, Any] | None:
    if fit.tuning is None:
        return None
    candidates = dict(zip(("lambda", "shift", "kernel_parameter"), fit.tuning.candidates.T.tolist(), strict=False))
    held_out = value["value"]["treat_none"]["estimate"] + sign * fit.tuning.gains
    return candidates | {"loss": fit.tuning.risks.tolist(), "value": held_out.tolist()}
