"""The rule as an MLflow pyfunc model: source code and rule.json, with no pickle and no example rows."""

from __future__ import annotations

import io
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib.metadata import version
from inspect import signature
from pathlib import Path
from typing import Any

from earl_spark.config.settings import Tracking
from earl_spark.errors import InputError
from earl_spark.rules.rule import Rule
from earl_spark.rules.scoring import added_columns
from earl_spark.rules.stored import load_rule
from earl_spark.tracking.store import cause_of, import_mlflow, using_store

_NEEDED_TO_SCORE = ("numpy", "pandas", "pyarrow", "pydantic", "scipy")
_NEEDED_FOR_CONDITIONS = ("duckdb", "sqlglot")


def log_model(folder: Path) -> str:
    """Logs the rule in this folder to the active run, and returns the model's URI."""
    mlflow, package, rule = import_mlflow(), Path(__file__).parents[1], load_rule(folder)
    naming = "name" if "name" in signature(mlflow.pyfunc.log_model).parameters else "artifact_path"
    needed = _NEEDED_TO_SCORE + _NEEDED_FOR_CONDITIONS * bool(rule.conditions)
    # MLflow asks for an input example, past any filter of warnings. An example would be a patient's row.
    with warnings.catch_warnings(record=True):
        info = mlflow.pyfunc.log_model(
            **{naming: "model"},
            python_model=str(package / "tracking" / "pyfunc.py"),
            artifacts={name: str(folder / f"{name}.json") for name in ("rule", "baseline")},
            # The package travels with the model, which therefore loads where earl-spark is not installed.
            code_paths=[str(package)],
            pip_requirements=[f"{name}=={version(name)}" for name in needed],
            signature=_signature(rule),
        )
    return str(info.model_uri)


def register(model_uri: str, name: str) -> str:
    with redirect_stderr(io.StringIO()):
        return str(import_mlflow().register_model(model_uri, name).version)


def _signature(rule: Rule) -> Any:
    """Inputs take any type: MLflow's own checks refuse nulls, booleans or decimals, and print the rows they refuse."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema

    label = {bool: "boolean", int: "long", float: "double", str: "string"}[type(rule.treated)]
    types = {"score": "double", "recommended": label, "fallback": "boolean", "reason": "string"}
    outputs: list[Any] = [ColSpec(types[name], name) for name in added_columns(rule)]
    inputs: list[Any] = [ColSpec(AnyType(), name) for name in rule.columns]
    return ModelSignature(Schema(inputs) if inputs else None, Schema(outputs))


@contextmanager
def downloaded(uri: str, tracking: Tracking | None = None) -> Iterator[str]:
    """A local copy of the model's files. None of its code is run."""
    with using_store(tracking or Tracking()) as mlflow, tempfile.TemporaryDirectory() as folder:
        try:
            path = mlflow.artifacts.download_artifacts(uri, dst_path=folder)
        except (mlflow.exceptions.MlflowException, OSError) as error:
            raise InputError(f"Cannot fetch {uri}: {cause_of(error)}. Check the URI and MLFLOW_TRACKING_URI.") from None
        yield path
