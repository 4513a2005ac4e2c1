"""Finds the MLflow store and experiment, and leaves the caller's MLflow settings as they were."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from earl_spark.config.settings import Settings, Tracking
from earl_spark.errors import InputError

DEFAULT_URI = "sqlite:///mlflow.db"
DEFAULT_EXPERIMENT = "earl"
# MLflow's own default keeps trying a dead server for four minutes a call.
_RETRIES = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2"}


@dataclass(frozen=True)
class Store:
    settings: Tracking
    experiment_id: str
    parent_id: str | None


def import_mlflow() -> Any:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    import mlflow

    return mlflow


def cause_of(error: Exception) -> str:
    """The error's first line, without any password in a URI."""
    return re.sub(r"://[^/\s]*@", "://", str(error).strip().partition("\n")[0])[:300] or type(error).__name__


@contextmanager
def using_store(settings: Tracking) -> Iterator[Any]:
    """Points MLflow at this store, and then back at what the caller had."""
    mlflow = import_mlflow()
    before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    uri, registry = _absolute(settings.tracking_uri or before or DEFAULT_URI), settings.registry_uri
    if registry is None and uri.startswith("databricks") and (settings.registered_model or "").count(".") == 2:
        registry = uri.replace("databricks", "databricks-uc", 1)
    saved = {name: os.environ.get(name) for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", *_RETRIES)}
    os.environ.update({name: saved[name] or value for name, value in _RETRIES.items()})
    os.environ.update({"MLFLOW_REGISTRY_URI": registry} if registry else {})
    mlflow.set_tracking_uri(uri)
    try:
        yield mlflow
    finally:
        # A URI that the environment gives is left to it, so that a later change there still counts.
        mlflow.set_tracking_uri(None if before == saved["MLFLOW_TRACKING_URI"] else before)
        for name, value in saved.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})


def _database(uri: str) -> Path | None:
    return Path(uri.removeprefix("sqlite:///")).absolute() if re.fullmatch(r"sqlite:///[^?:]+", uri) else None


def _absolute(uri: str) -> str:
    """MLflow keeps one connection for each URI, so a relative one would outlast a change of folder."""
    return uri if _database(uri) is None else f"sqlite:///{_database(uri)}"


def _create_whole(mlflow: Any, database: Path) -> None:
    """MLflow builds a new store in many steps. Built aside, it survives a kill or a second run that starts at once."""
    database.parent.mkdir(parents=True, exist_ok=True)
    staged = database.with_name(f".partial-{secrets.token_hex(3)}-{database.name}")
    with tempfile.TemporaryDirectory() as folder:
        mlflow.MlflowClient(f"sqlite:///{folder}/new.db").search_experiments()
        shutil.copy(f"{folder}/new.db", staged)
    # Where links are not possible, MLflow builds it in place.
    with suppress(OSError):
        os.link(staged, database)
    staged.unlink()


def connect(settings: Settings) -> Store | None:
    """Finds or creates the experiment before the long work, so that a store that cannot be reached fails early."""
    active = sys.modules["mlflow"].active_run() if "mlflow" in sys.modules else None
    if settings.mlflow is None and (active is None or "mlflow" in settings.model_fields_set):
        return None
    tracking = settings.mlflow or Tracking()
    if active is not None and _absolute(tracking.tracking_uri or "") not in (
        "",
        _absolute(import_mlflow().get_tracking_uri()),
    ):
        active = None
    if active is not None and tracking.experiment is None:
        return Store(tracking, active.info.experiment_id, active.info.run_id)
    try:
        with using_store(tracking) as mlflow:
            experiment = _experiment(mlflow, tracking)
    except Exception as error:  # Each kind of store raises errors of its own.
        raise InputError(
            f"Cannot use MLflow: {cause_of(error)}. Check mlflow.tracking_uri, or set mlflow: false."
        ) from None
    if experiment.lifecycle_stage != "active":
        raise InputError(
            f"The MLflow experiment {experiment.name!r} is deleted. Restore it, or set another mlflow.experiment."
        )
    nested = active is not None and active.info.experiment_id == experiment.experiment_id
    return Store(tracking, experiment.experiment_id, active.info.run_id if nested and active is not None else None)


def _experiment(mlflow: Any, tracking: Tracking) -> Any:
    uri = mlflow.get_tracking_uri()
    if (database := _database(uri)) is not None and not database.exists():
        _create_whole(mlflow, database)
    default = "/Shared/" * uri.startswith("databricks") + DEFAULT_EXPERIMENT
    name = tracking.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or default
    client = mlflow.MlflowClient()
    if client.get_experiment_by_name(name) is None:
        try:
            client.create_experiment(name)
        except mlflow.exceptions.MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
    return client.get_experiment_by_name(name)
