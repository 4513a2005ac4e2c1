"""Logs a run to MLflow, from the driver and in batches."""

from __future__ import annotations

import json
import tempfile
import time
from pathlib import Path
from typing import Any

from earl_spark.report.privacy import shareable
from earl_spark.report.words import group_name, verdict
from earl_spark.tracking.model import log_model, register
from earl_spark.tracking.store import Store, using_store

# With more subpopulations than this, they are rows of one table instead of nested runs.
MAX_NESTED_RUNS = 20
_LONGEST_VALUE = 6000
_NOT_METRICS = ("group", "coefficients", "p_values", "tuning")


def log_run(store: Store, summary: dict[str, Any], files: dict[str, str]) -> dict[str, Any]:
    """Returns what the summary gains. The model is registered last, so a version always has a whole run."""
    with using_store(store.settings) as mlflow, tempfile.TemporaryDirectory() as folder:
        # A run of its own even inside the caller's, whose parameters could not be logged twice.
        client = mlflow.MlflowClient()
        tags = {"mlflow.parentRunId": store.parent_id} if store.parent_id else {}
        run_id = client.create_run(store.experiment_id, tags=tags, run_name=store.settings.run_name).info.run_id
        found: dict[str, Any] = {"mlflow_run_id": run_id, "model_uri": None}
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        with mlflow.start_run(run_id, experiment_id=store.experiment_id, nested=mlflow.active_run() is not None):
            if "rule.json" in files:
                found["model_uri"] = log_model(Path(folder))
            shown = shareable(summary | found)
            Path(folder, "summary.json").write_text(json.dumps(shown, indent=1))
            client.log_artifacts(run_id, folder)
            _log_figures(client, run_id, shown)
            _log_subpopulations(client, store.experiment_id, run_id, shown)
        if found["model_uri"] and store.settings.registered_model and "comparison" not in summary:
            found["model_version"] = register(found["model_uri"], store.settings.registered_model)
    return found


def _log_subpopulations(client: Any, experiment_id: str, run_id: str, summary: dict[str, Any]) -> None:
    groups = summary["groups"][1:]
    if len(groups) > MAX_NESTED_RUNS:
        rows = [{"group": group_name(group), "fallback": group["fallback"]} | _figures(group) for group in groups]
        names = list(dict.fromkeys(name for row in rows for name in row))
        client.log_table(run_id, {name: [row.get(name) for row in rows] for name in names}, "subpopulations.json")
        return
    for group in groups:
        name, parent = group_name(group), {"mlflow.parentRunId": run_id}
        child = client.create_run(experiment_id, tags=parent, run_name=name[:250]).info.run_id
        tags = {"verdict": verdict(group, summary), "fallback": str(group["fallback"]).lower()}
        _log_batches(client, child, _group_metrics(group), {"group": name}, tags)
        client.set_terminated(child)


def _log_figures(client: Any, run_id: str, summary: dict[str, Any]) -> None:
    diagnostics = summary["diagnostics"]
    balance = diagnostics["balance"].values()
    figures = _numbers({key: value for key, value in diagnostics.items() if key != "balance"})
    for when in ("before", "after") if balance else ():
        figures[f"largest_imbalance.{when}"] = max(abs(gap[when]) for gap in balance)
    figures |= _numbers({"n": summary["data"]["n"], "combined": summary.get("combined")})
    retrain = summary.get("retrain") or {}
    figures |= _numbers({"retrain": {key: retrain.get(key) for key in ("gain", "share_changed", "largest_drift")}})
    metrics = [(name, value, 0) for name, value in figures.items()]
    tags = {"engine": summary["engine"], "data_fingerprint": summary["data"]["fingerprint"]}
    tags |= {"run_dir": summary["run_dir"] or "", "warnings": "\n".join(summary["warnings"])}
    tags |= {"decision": retrain["decision"], "reasons": "\n".join(retrain["reasons"])} if retrain else {}
    for whole in summary["groups"][:1]:
        metrics = [metric for metric in metrics if metric[0] != "n"] + _group_metrics(whole)
        tags["verdict"] = verdict(whole, summary)
    params = {key: value for key, value in _flat(summary["settings"]).items() if value is not None}
    _log_batches(client, run_id, metrics, params, tags)


def _figures(group: dict[str, Any]) -> dict[str, float]:
    return _numbers({key: value for key, value in group.items() if key not in _NOT_METRICS})


def _group_metrics(group: dict[str, Any]) -> list[tuple[str, float, int]]:
    """A step of the `tuning.` metrics is one candidate."""
    metrics = [(name, value, 0) for name, value in _figures(group).items()]
    for name, values in (group["tuning"] or {}).items():
        metrics += [(f"tuning.{name}", value, step) for step, value in enumerate(values)]
    return metrics


def _flat(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Keys are the schema's own. The user's text, which MLflow may refuse in a key, stays in the values."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, dict) and key != "params":
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _numbers(tree: dict[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in _flat(tree).items() if isinstance(value, int | float)}


def _log_batches(
    client: Any,
    run_id: str,
    metrics: list[tuple[str, float, int]],
    params: dict[str, Any],
    tags: dict[str, str],
) -> None:
    from mlflow.entities import Metric, Param, RunTag

    now = int(time.time() * 1000)
    client.log_batch(
        run_id,
        metrics=[Metric(name, value, now, step) for name, value, step in metrics],
        params=[Param(name, _cut(str(value))) for name, value in params.items()],
        tags=[RunTag(name, _cut(value)) for name, value in tags.items()],
    )


def _cut(text: str) -> str:
    return text if len(text) < _LONGEST_VALUE - 1000 else text[: _LONGEST_VALUE - 1100] + " … (whole in summary.json)"
