"""The demo: writes a cohort and its settings, trains, scores new members, and compares with the truth."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from earl_spark.config.settings import Source
from earl_spark.io import paths
from earl_spark.io.settings_file import load_settings
from earl_spark.study.claims import claims_cohort
from earl_spark.workflows.pipeline import train
from earl_spark.workflows.score import score_source

log = logging.getLogger("earl_spark")
COVARIATES = [
    "age",
    "sex",
    "plan",
    "region",
    "ldl",
    "diabetes",
    "heart_disease",
    "kidney_disease",
    "prior_cost",
]


def run_demo(folder: str, members: int, overrides: Sequence[str]) -> tuple[dict[str, Any], str]:
    """The summary, and closing words for the terminal."""
    paths.make_folder(folder, "--folder")
    home = Path(folder).absolute()
    cohort, newcomers = home / f"cohort-{members}", home / f"new-members-{members}"
    log.info("Writing a made-up cohort of %s members", f"{members:,}")
    for seed, place in enumerate([cohort, newcomers]):
        claims_cohort(members, seed).to_parquet(
            place, partition_cols=["index_year"], index=False, existing_data_behavior="delete_matching"
        )
    store = f"sqlite:///{home / 'mlflow.db'}"
    settings = {
        "source": str(cohort),
        "output": str(home / "runs"),
        "id": "member_id",
        "treatment": "drug",
        "treated": "high_intensity",
        "outcome": "cost_12m",
        "better": "lower",
        "covariates": COVARIATES,
        "rule_covariates": ["age", "ldl", "diabetes", "heart_disease", "kidney_disease"],
        "by": ["region"],
        "mlflow": {"tracking_uri": store, "experiment": "earl-demo", "registered_model": "statin_rule"},
    }
    conf = home / "demo.yaml"
    conf.write_text(yaml.safe_dump(settings, sort_keys=False, default_flow_style=None))
    chosen = load_settings(str(conf), overrides)
    result = train(chosen)

    log.info("Scoring new members")
    output = paths.join(result.summary["run_dir"], "scores")
    score_source(result.rule, Source(path=str(newcomers)), output, chosen.engine)
    scored = pd.read_parquet(output)
    saving, treats = scored["true_saving"], scored["score"] >= 0
    alike = max(saving.mean(), 0)
    learned, best = (saving * treats).mean() - alike, saving.clip(lower=0).mean() - alike
    return result.summary, (
        f"Scores: {output}\n\n"
        f"This cohort is made up, so the truth is known. For new members, the rule saves {learned:,.0f} each\n"
        f"against the better single treatment. The best possible rule saves {best:,.0f}, and the two agree on "
        f"{(treats == (saving > 0)).mean():.0%} of members.\n\n"
        f"Train again:     earl-spark train {conf} --set rule.loss=hinge\n"
        f"Browse the runs: mlflow ui --backend-store-uri {store}"
    )
