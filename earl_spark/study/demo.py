"""The demo: writes claims and their settings, trains from them, scores new members, and compares with the truth."""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from string import Template

import pandas as pd
import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.io import paths
from earl_spark.io.settings_file import load_settings
from earl_spark.io.storage import DriverPath
from earl_spark.results.summary import Summary
from earl_spark.study.prescribers import cohort_with_prescribers, tables_with_prescribers
from earl_spark.workflows.score import score_source
from earl_spark.workflows.train import train

log = logging.getLogger("earl_spark")


def run_demo(folder: str, members: int, overrides: Sequence[str]) -> tuple[Summary, str]:
    """The summary, and closing words for the terminal."""
    DriverPath.of(folder).make_folder("--folder")
    home = Path(folder).absolute()
    claims = home / f"claims-{members}"
    new_members = home / f"new-members-{members}"
    log.info("Writing the made-up claims of %s members", f"{members:,}")
    _write_claims(claims, members)
    # The examples in conf/ start from a table with one row a patient.
    _write_cohort(home / f"cohort-{members}", members, seed=0)
    _write_cohort(new_members, members, seed=1)
    store = f"sqlite:///{home / 'mlflow.db'}"
    conf = home / "demo.yaml"
    conf.write_text(_settings_text(claims, home / "runs", store), encoding="utf-8")
    settings = load_settings(str(conf), overrides)
    trained = train(settings)

    scores = paths.join(str(trained.summary.run_dir), "scores")
    score_source(trained.rule, Source(path=str(new_members)), scores, settings.engine)
    return trained.summary, (
        f"Scores: {scores}\n\n"
        f"{_against_the_truth(pd.read_parquet(scores))}\n\n"
        f"Train again: earl-spark train {conf} --set rule.form=tree\n"
        f"Score as of a date: earl-spark score {trained.summary.run_dir} {conf} scores.csv --as-of 2024-06-30\n"
        f"Browse the runs: mlflow ui --backend-store-uri {store}"
    )


def _write_cohort(path: Path, members: int, seed: int) -> None:
    cohort_with_prescribers(members, seed).to_parquet(
        path, partition_cols=["index_year"], index=False, existing_data_behavior="delete_matching"
    )


def _write_claims(folder: Path, members: int) -> None:
    for name, table in tables_with_prescribers(members).items():
        DriverPath.of(str(folder / name)).write_parquet(pa.Table.from_pandas(table, preserve_index=False))


def _settings_text(claims: Path, output: Path, store: str) -> str:
    template = Template(Path(__file__).with_name("demo.yaml").read_text(encoding="utf-8"))
    locations = {name: claims / name for name in ("enrolment", "claims", "labs")} | {"output": output, "store": store}
    # JSON's quotes are YAML's too.
    quoted = {name: json.dumps(str(location), ensure_ascii=False) for name, location in locations.items()}
    return template.substitute(quoted)


def _against_the_truth(scored: pd.DataFrame) -> str:
    saving = scored["true_saving"]
    treats = scored["score"] >= 0
    by_best_single_treatment = max(saving.mean(), 0)
    by_rule = (saving * treats).mean() - by_best_single_treatment
    by_best_rule = saving.clip(lower=0).mean() - by_best_single_treatment
    agreement = (treats == (saving > 0)).mean()
    return (
        f"This cohort is made up, so the truth is known. For new members, the rule saves {by_rule:,.0f} each\n"
        f"against the better single treatment. The best possible rule saves {by_best_rule:,.0f}, and the two agree on "
        f"{agreement:.0%} of members."
    )
