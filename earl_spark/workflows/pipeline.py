"""source → cohort → nuisances → weights → rules → value → run folder, MLflow."""

from __future__ import annotations

import logging
from typing import Any

from earl_spark.config.settings import Settings, parse_settings
from earl_spark.steps import reuse
from earl_spark.steps.censoring import complete_outcomes
from earl_spark.steps.cohort import Cohort, read_cohort
from earl_spark.steps.evaluation import evaluate_rules
from earl_spark.steps.export import build_rule
from earl_spark.steps.incumbent import Incumbent
from earl_spark.steps.notes import rule_notes
from earl_spark.steps.nuisances import Nuisances, fit_nuisances
from earl_spark.steps.rules import Rules, fit_rules, recipe_for
from earl_spark.steps.summary import Analysis, describe_groups, start_summary
from earl_spark.steps.usual_care import keep_usual_care
from earl_spark.steps.weights import make_weights
from earl_spark.tracking.store import connect
from earl_spark.workflows.publish import publish, track, weights_frame, write_weights
from earl_spark.workflows.result import Result, with_warnings_logged
from earl_spark.workflows.run import Run, open_run

log = logging.getLogger("earl_spark")


def fit(df: Any = None, **settings: Any) -> Result:
    """Learns a treatment rule from a Spark or pandas DataFrame, or from `source`. The keywords are the settings."""
    return with_warnings_logged(train(parse_settings(settings), df))


def train(settings: Settings, df: Any = None, weights_dir: str | None = None) -> Result:
    earlier, store = reuse.read_earlier(weights_dir, settings), connect(settings)
    with open_run(df, settings) as run:
        analysis = weigh(run, read(run), earlier)
        rules = learn(run, analysis)
        rule = build_rule(analysis.cohort, rules, settings)
        files = publish(run, store, analysis, rule, rules)
    track(store, analysis.summary, files)
    return Result(analysis.summary, weights_frame(run, analysis), rule)


def compute_weights(settings: Settings) -> dict[str, Any]:
    store = connect(settings)
    with open_run(None, settings) as run:
        analysis = weigh(run, read(run))
        files = publish(run, store, analysis)
    track(store, analysis.summary, files)
    return analysis.summary


def read(run: Run, incumbent: Incumbent | None = None) -> Cohort:
    log.info("Reading and checking the cohort (%s engine)", run.engine.name)
    cohort = read_cohort(run.engine, run.data, run.settings, incumbent)
    for rule in (run.settings.rule, *run.settings.compare):
        recipe_for(cohort, run.settings, rule)  # A rule past its limits is refused before the long work.
    return cohort


def weigh(run: Run, cohort: Cohort, earlier: dict[str, Any] | None = None) -> Analysis:
    log.info("%s the nuisances of %s rows", "Fitting" if earlier is None else "Reusing", f"{cohort.profile.rows:,}")
    cohort = keep_usual_care(complete_outcomes(cohort, run.settings), run.settings)
    if earlier is None:
        nuisances: Nuisances | reuse.Stored = fit_nuisances(cohort, run.settings)
    else:
        cohort, nuisances = reuse.attach(run.engine, cohort, earlier)
    log.info("Computing the augmented weights")
    weights = make_weights(cohort, nuisances.predict, run.settings)
    write_weights(run, weights)
    return Analysis(cohort, weights, start_summary(run, cohort, nuisances.report, weights))


def learn(run: Run, analysis: Analysis) -> Rules:
    cohort, weights, summary = analysis
    settings, parallel = run.settings, run.engine.parallel
    log.info("Tuning and fitting the rules")
    rules = fit_rules(cohort, weights, settings, settings.rule, parallel)
    full = fit_rules(cohort, weights, settings, longer, parallel) if (longer := settings.rule.unshortened) else None
    log.info("Estimating the value on held-out rows")
    summary |= describe_groups(cohort, weights, rules, evaluate_rules(weights, rules, full, settings), settings)
    summary["warnings"] += rule_notes(summary, settings)
    return rules
