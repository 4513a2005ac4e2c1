"""`train` learns a rule. `weights` stops before that."""

from __future__ import annotations

from earl_spark.artifacts.run_folder import read_weights_summary
from earl_spark.config.settings import Settings
from earl_spark.engines.base import Frame
from earl_spark.engines.storage import to_read
from earl_spark.errors import InputError
from earl_spark.results.summary import Summary
from earl_spark.steps.export import FittedStage
from earl_spark.steps.reuse import check_settings_match
from earl_spark.tracking.store import connect
from earl_spark.workflows.backward import Plan, read_staged
from earl_spark.workflows.pipeline import Studied, learn, read, read_to_learn, weigh, weigh_to_learn
from earl_spark.workflows.plans import plan_of_run
from earl_spark.workflows.publish import Outcome, Trained, publish, track
from earl_spark.workflows.run import open_run
from earl_spark.workflows.sequences import follow_sequences


def train(settings: Settings, df: Frame = None, weights_dir: str | None = None) -> Outcome:
    """`weights_dir` is the folder of an earlier run whose weights are to be used again."""
    if weights_dir is not None:
        _check_one_stage(settings, "train --weights")
    earlier = None if weights_dir is None else read_weights_summary(to_read(weights_dir))
    store = connect(settings)
    with open_run(df, settings, plan_of_run(settings)) as run:
        if earlier is not None:
            check_settings_match(earlier, str(weights_dir), run.settings)
        studied: Studied
        if settings.has_several_stages:
            studied = sequenced = follow_sequences(run, read_staged(run), Plan())
            summary, stages = sequenced.summary, sequenced.fitted()
        else:
            studied = weighed = weigh_to_learn(run, read_to_learn(run), earlier)
            fits, summary = learn(run, weighed)
            stages = [FittedStage(weighed.cohort, fits, run.settings)]
        trained = Trained.of(stages, run.settings)
        published = publish(run, store, summary, trained)
    return Outcome(track(store, published), studied.weights_frame(run), trained.rule)


def compute_weights(settings: Settings) -> Summary:
    _check_one_stage(settings, "weights")
    store = connect(settings)
    with open_run(None, settings, plan_of_run(settings, learns=False)) as run:
        published = publish(run, store, weigh(run, read(run)).summary)
    return track(store, published)


def _check_one_stage(settings: Settings, command: str) -> None:
    if settings.has_several_stages:
        raise InputError(
            f"earl-spark {command} cannot go with several stages, since a stage's weights depend on the later rules. "
            "Use train alone.",
            code="conflicting_settings",
        )
