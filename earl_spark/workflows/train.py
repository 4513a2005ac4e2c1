"""`train` learns a rule. `weights` stops before that."""

from __future__ import annotations

from earl_spark.artifacts.run_folder import read_weights_summary
from earl_spark.config.settings import Settings
from earl_spark.engines.base import Frame
from earl_spark.engines.storage import to_read
from earl_spark.results.summary import Summary
from earl_spark.steps.export import build_rule
from earl_spark.steps.reuse import check_settings_match
from earl_spark.tracking.store import connect
from earl_spark.workflows.pipeline import learn, read, read_to_learn, weigh, weigh_to_learn
from earl_spark.workflows.publish import Outcome, Trained, publish, track, weights_frame
from earl_spark.workflows.run import open_run


def train(settings: Settings, df: Frame = None, weights_dir: str | None = None) -> Outcome:
    """`weights_dir` is the folder of an earlier run whose weights are to be used again."""
    earlier = None if weights_dir is None else read_weights_summary(to_read(weights_dir))
    store = connect(settings)
    with open_run(df, settings) as run:
        if earlier is not None:
            check_settings_match(earlier, str(weights_dir), run.settings)
        weighed = weigh_to_learn(run, read_to_learn(run), earlier)
        fits, summary = learn(run, weighed)
        rule = build_rule(weighed.cohort, fits, run.settings)
        published = publish(run, store, summary, Trained(rule, weighed.cohort, fits))
    return Outcome(track(store, published), weights_frame(run, weighed), rule)


def compute_weights(settings: Settings) -> Summary:
    store = connect(settings)
    with open_run(None, settings) as run:
        published = publish(run, store, weigh(run, read(run)).summary)
    return track(store, published)
