"""Logs a run to MLflow, from the driver and in batches."""

from __future__ import annotations

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from earl_spark.errors import InputError
from earl_spark.report.privacy import shareable
from earl_spark.report.words import group_name, verdict
from earl_spark.rule import Rule
from earl_spark.settings import Settings, Tracking

DEFAULT_URI = "sqlite:///mlflow.db"
DEFAULT_EXPERIMENT = "earl"
# With more subpopulations than this, they are rows of one table instead of nested runs.
MAX_NESTED_RUNS = 20
_LONGEST_VALUE = 6000


def import_mlflow() -> Any:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    import mlflow

    return mlflow


@contextmanager
def using_store(uri: str | None) -> Iterator[Any]:
    """Points MLflow at `uri`, and then back at what the caller had."""
    mlflow = import_mlflow()
    before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    variable = os.environ.get("MLFLOW_TRACKING_URI")
    mlflow.set_tracking_uri(uri or before or DEFAULT_URI)
    try:
        yield mlflow
    finally:
        mlflow.set_tracking_uri(before)
        if variable is None:
            os.environ.pop("MLFLOW_TRACKING_URI", None)


@dataclass(frozen=True)
class Tracker:
    settings: Tracking
    experiment_id: str
    parent_id: str | None

    def log(self, summary: dict[str, Any], rule: Rule | None) -> dict[str, Any]:
        """Returns what the summary gains: the run's id and the model's URI."""
        with using_store(self.settings.tracking_uri) as mlflow, ExitStack() as stack:
            # A run of its own even inside the caller's, whose parameters could not be logged twice.
            tags = {"mlflow.parentRunId": self.parent_id} if self.parent_id else {}
            client = mlflow.MlflowClient()
            run_id = client.create_run(self.experiment_id, tags=tags, run_name=self.settings.run_name).info.run_id
            stack.enter_context(_resumed(mlflow, run_id, self.parent_id))
            found = {"mlflow_run_id": run_id, "model_uri": None}
            if rule is not None:
                from earl_spark.tracking.model import log_rule

                found["model_uri"] = log_rule(rule, self.settings.registered_model)
            shown = shareable(summary | found)
            _log_run(client, run_id, shown)
            self._log_subpopulations(client, run_id, shown)
        return found

    def _log_subpopulations(self, client: Any, run_id: str, summary: dict[str, Any]) -> None:
        groups = summary["groups"][1:]
        if len(groups) > MAX_NESTED_RUNS:
            rows = [{"group": group_name(group), "fallback": group["fallback"]} | _figures(group) for group in groups]
            names = list(dict.fromkeys(name for row in rows for name in row))
            client.log_table(run_id, {name: [row.get(name) for row in rows] for name in names}, "subpopulations.json")
            return
        for group in groups:
            name = group_name(group)[:250]
            child = client.create_run(
                self.experiment_id, tags={"mlflow.parentRunId": run_id}, run_name=name
            ).info.run_id
            tags = {"verdict": verdict(group, summary), "fallback": str(group["fallback"]).lower()}
            _log_batches(client, child, _group_metrics(group), {"group": group_name(group)}, tags)
            client.set_terminated(child)


@contextmanager
def _resumed(mlflow: Any, run_id: str, parent_id: str | None) -> Iterator[None]:
    experiment = mlflow.get_run(run_id).info.experiment_id
    with mlflow.start_run(run_id, experiment_id=experiment, nested=mlflow.active_run() is not None):
        yield


def connect(settings: Settings) -> Tracker | None:
    """Finds or creates the experiment before the long work, so that a store that cannot be reached fails early."""
    active = sys.modules["mlflow"].active_run() if "mlflow" in sys.modules else None
    if settings.mlflow is None and (active is None or "mlflow" in settings.model_fields_set):
        return None
    tracking = settings.mlflow or Tracking()
    own_store = active is not None and tracking.tracking_uri in (None, import_mlflow().get_tracking_uri())
    if own_store and active is not None and tracking.experiment is None:
        return Tracker(tracking, active.info.experiment_id, active.info.run_id)
    name = tracking.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT
    try:
        with using_store(tracking.tracking_uri) as mlflow:
            client = mlflow.MlflowClient()
            experiment = client.get_experiment_by_name(name)
            experiment_id = client.create_experiment(name) if experiment is None else experiment.experiment_id
    except Exception as error:  # Each kind of store raises errors of its own.
        cause = re.sub(r"://[^/\s]*@", "://", str(error).partition("\n")[0][:300])
        raise InputError(f"Cannot use MLflow: {cause}. Check mlflow.tracking_uri, or set mlflow: false.") from None
    if experiment is not None and experiment.lifecycle_stage != "active":
        raise InputError(f"The MLflow experiment {name!r} is deleted. Restore it, or set another mlflow.experiment.")
    nested = own_store and active is not None and active.info.experiment_id == experiment_id
    return Tracker(tracking, experiment_id, active.info.run_id if nested and active is not None else None)


def _log_run(client: Any, run_id: str, summary: dict[str, Any]) -> None:
    diagnostics = summary["diagnostics"]
    balance = diagnostics["balance"].values()
    figures = _numbers({key: value for key, value in diagnostics.items() if key != "balance"})
    for when in ("before", "after") if balance else ():
        figures[f"largest_imbalance.{when}"] = max(abs(gap[when]) for gap in balance)
    figures |= _numbers({"n": summary["data"]["n"], "combined": summary.get("combined")})
    metrics = [(name, value, 0) for name, value in figures.items()]
    tags = {"engine": summary["engine"], "data_fingerprint": summary["data"]["fingerprint"]}
    tags |= {"run_dir": summary["run_dir"] or "", "warnings": "\n".join(summary["warnings"])}
    for whole in summary["groups"][:1]:
        metrics = [metric for metric in metrics if metric[0] != "n"] + _group_metrics(whole)
        tags["verdict"] = verdict(whole, summary)
    params = {key: value for key, value in _flat(summary["settings"]).items() if value is not None}
    _log_batches(client, run_id, metrics, params, tags)
    client.log_dict(run_id, summary, "summary.json")


def _figures(group: dict[str, Any]) -> dict[str, float]:
    return _numbers({key: value for key, value in group.items() if key not in ("group", "coefficients", "tuning")})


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
