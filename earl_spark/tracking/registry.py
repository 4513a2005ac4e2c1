"""The registry's `champion` alias, and the record of which retrainings are settled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from earl_spark.artifacts.baseline import parse_baseline
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.rules.stored import MAX_BYTES, load_rule
from earl_spark.steps.incumbent import Incumbent
from earl_spark.tracking.model import downloaded
from earl_spark.tracking.store import Store, cause_of, using_store

ALIAS = "champion"
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")


@dataclass(frozen=True)
class Champion:
    version: str
    incumbent: Incumbent
    baseline: dict[str, Any]


def _champion_version(mlflow: Any, name: str | None) -> str | None:
    """Only a registry that answers can say that there is no champion. Any other failure is raised."""
    try:
        version = mlflow.MlflowClient().get_registered_model(name).aliases.get(ALIAS)
    except mlflow.exceptions.MlflowException as error:
        if error.error_code not in _ABSENT:
            raise
        return None
    return None if version is None else str(version)


def find_champion(store: Store) -> Champion | None:
    name = store.settings.registered_model
    try:
        with using_store(store.settings) as mlflow:
            version = _champion_version(mlflow, name)
    except Exception as error:  # Each kind of store raises errors of its own.
        raise InputError(f"Cannot read the model registry: {cause_of(error)}. Check mlflow.registered_model.") from None
    if version is None:
        return None
    with downloaded(uri := f"models:/{name}/{version}", store.settings) as folder:
        content = paths.read_bytes(
            paths.join(folder, "artifacts", "baseline.json"), "champion's baseline", 10 * MAX_BYTES
        )
        return Champion(version, *parse_baseline(content, load_rule(folder), uri))


def find_settled(store: Store, fingerprint: str) -> dict[str, str] | None:
    """The tags of the run that settled this very retraining, if there is one."""
    with using_store(store.settings) as mlflow:
        runs = mlflow.MlflowClient().search_runs(
            [store.experiment_id], f"tags.settled = '{fingerprint}'", max_results=1
        )
    return {"run_id": runs[0].info.run_id, **runs[0].data.tags} if runs else None


def settle(store: Store, summary: dict[str, Any], fingerprint: str) -> bool:
    """Carries out the decision, and says whether the alias moved. The mark that it is settled comes last."""
    name = store.settings.registered_model
    version = summary["model_version"]
    retrain = summary["retrain"]
    with using_store(store.settings) as mlflow:
        client = mlflow.MlflowClient()
        client.set_model_version_tag(name, version, "decision", retrain["decision"])
        if retrain["decision"] == "promote":
            if _champion_version(mlflow, name) != retrain["champion_version"]:
                return False
            client.set_registered_model_alias(name, ALIAS, version)
        client.set_tag(summary["mlflow_run_id"], "model_version", version)
        client.set_tag(summary["mlflow_run_id"], "settled", fingerprint)
    return bool(retrain["decision"] == "promote")
