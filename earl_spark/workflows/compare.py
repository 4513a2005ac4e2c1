"""`compare`: methods and losses side by side, on the same folds and nuisances."""

from __future__ import annotations

import logging
from itertools import combinations
from typing import Any, get_args

import numpy as np

from earl_spark.config.settings import RuleSettings, Settings, parse_settings, shared_with
from earl_spark.core.inference.paired import differences, pair_sums
from earl_spark.core.inference.value import value_sums
from earl_spark.io import paths
from earl_spark.steps.evaluation import Scored, describe_value, sum_over_clusters
from earl_spark.steps.export import build_rule
from earl_spark.steps.inference import permutation_tests
from earl_spark.steps.recipes import searchable
from earl_spark.steps.rules import Rules, fit_rules
from earl_spark.steps.summary import Analysis, describe_fit
from earl_spark.tracking.store import connect
from earl_spark.workflows.pipeline import learn, read, weigh
from earl_spark.workflows.publish import publish, track, weights_frame
from earl_spark.workflows.result import Result, with_warnings_logged
from earl_spark.workflows.run import open_run

log = logging.getLogger("earl_spark")
_METHODS = {"earl": "EARL", "owl": "OWL", "q_learning": "Q-learning", "value_search": "value search"}


def compare(df: Any = None, **settings: Any) -> Result:
    """As `fit`, and the summary's `comparison` sets the rule beside those of the methods in `compare`."""
    return with_warnings_logged(run_comparison(parse_settings(settings), df))


def run_comparison(settings: Settings, df: Any = None) -> Result:
    store = connect(settings)
    with open_run(df, settings) as run:
        cohort, weights, summary = analysis = weigh(run, read(run))
        fitted = [learn(run, analysis)]
        for rival in dict.fromkeys(settings.compare or _usual_rivals(settings.rule, summary)):
            if rival != settings.rule:
                log.info("Fitting %s", _name(rival, [settings.rule]))
                fitted.append(fit_rules(cohort, weights, settings, rival, run.engine.parallel))
        summary["comparison"] = _side_by_side(analysis, fitted, settings)
        rule, *_ = rules = [build_rule(cohort, own, settings) for own in fitted]
        if run.staging is not None:
            paths.make_folder(paths.join(run.staging, "rules"), "output")
            for method, own in zip(summary["comparison"]["methods"], rules, strict=True):
                own.save(paths.join(run.staging, method["file"]))
        files = publish(run, store, analysis, rule, fitted[0])
    track(store, summary, files)
    return Result(summary, weights_frame(run, analysis), rule)


def _usual_rivals(rule: RuleSettings, summary: dict[str, Any]) -> list[RuleSettings]:
    rivals = [{"loss": loss} for loss in get_args(RuleSettings.model_fields["loss"].annotation)]
    rivals += [{"method": "owl"}, {"method": "q_learning"}]
    if searchable(summary["data"]["n"], len(summary["terms"])):
        rivals.append({"method": "value_search"})
    else:
        summary["warnings"].append("The cohort is too large for value search, which was left out.")
    return [RuleSettings.model_validate(shared_with(rule.model_dump(), own) | own) for own in rivals]


def _name(rule: RuleSettings, others: list[RuleSettings]) -> str:
    """The method and loss, and whatever tells it from others that have both the same."""
    alike = [own for own in others if (own.method, own.loss) == (rule.method, rule.loss)]
    details = [f"{key}={value}" for key, value in rule if any(getattr(own, key) != value for own in alike)]
    return " ".join([_METHODS[rule.method], *[rule.loss] * rule.relaxed, *details])


def _side_by_side(analysis: Analysis, fitted: list[Rules], settings: Settings) -> dict[str, Any]:
    (cohort, weights, summary), count, scorers = analysis, len(fitted), [own.scorer for own in fitted]
    origin, clustered, pairs = weights.origin, weights.clustered, list(combinations(range(count), 2))

    def ask(rows: Scored) -> dict[Any, Any]:
        sums: dict[Any, Any] = {own: value_sums(rows, rows.choice(own), origin, clustered) for own in range(count)}
        sums |= {pair: pair_sums(rows, [(rows.choice(pair[0]), rows.choice(pair[1]))], clustered) for pair in pairs}
        given = np.column_stack([rows.treats[:, :, 1], rows.treated])
        return sums | {"agreeing": np.stack([rows.weight @ (given == own[:, None]) for own in given.T])}

    sums = sum_over_clusters(weights, lambda block: [own.choice(block) for own in scorers], ask)
    names, methods = [_name(own.settings, [each.settings for each in fitted]) for own in fitted], []
    for place, (name, rules) in enumerate(zip(names, fitted, strict=True)):
        tests = permutation_tests(weights, rules, settings.seed)[0] if rules.settings.permutations else None
        about: dict[str, Any] = {
            "name": name,
            "file": f"rules/{place}-{rules.settings.method}.json",
            "rule": rules.settings.model_dump(mode="json"),
        }
        about |= {
            "converged": all(fit.converged for fit in rules.fits.values()),
            "n_recommended": int(sums[place].switches[:, 1].sum()),
        }
        methods.append(
            about | describe_fit(cohort, rules.fit(0), settings, tests) | describe_value(sums[place], weights, settings)
        )
        if not about["converged"]:
            summary["warnings"].append(f"The solver of {name} stopped short of the optimum.")
    scale = settings.sign, settings.rule.cv_folds
    return {
        "methods": methods,
        "differences": [
            {"first": names[i], "second": names[j], "gain": differences(sums[i, j], *scale)[0]["gain"]}
            for i, j in pairs
        ],
        "agreement": {"names": [*names, "observed"], "matrix": (sums["agreeing"] / sums["agreeing"][0, 0]).tolist()},
    }
