"""The rule as an MLflow pyfunc model: source code and rule.json, with no pickle and no example rows."""

from __future__ import annotations

import tempfile
import warnings
from importlib.metadata import version
from inspect import signature
from pathlib import Path
from typing import Any

from earl_spark.errors import InputError
from earl_spark.rule import Rule, load_rule
from earl_spark.tracking.runs import import_mlflow, using_store

_NEEDED_TO_SCORE = ("numpy", "pandas", "pyarrow", "pydantic", "scipy")


def log_rule(rule: Rule, registered_model: str | None) -> str:
    """Logs to the active run, and returns the model's URI."""
    mlflow, package = import_mlflow(), Path(__file__).parents[1]
    naming = "name" if "name" in signature(mlflow.pyfunc.log_model).parameters else "artifact_path"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Add type hints")
        rule.save(folder)
        mlflow.log_artifact(f"{folder}/rule.json")
        info = mlflow.pyfunc.log_model(
            **{naming: "model"},
            python_model=str(package / "tracking" / "pyfunc.py"),
            artifacts={"rule": f"{folder}/rule.json"},
            # The package travels with the model, which therefore loads where earl-spark is not installed.
            code_paths=[str(package)],
            pip_requirements=[f"{name}=={version(name)}" for name in _NEEDED_TO_SCORE],
            signature=_signature(rule),
            registered_model_name=registered_model,
        )
    return str(info.model_uri)


def _signature(rule: Rule) -> Any:
    """Inputs take any type: MLflow's own checks refuse nulls, booleans or decimals, and print the rows they refuse."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema

    label = {bool: "boolean", int: "long", float: "double", str: "string"}[type(rule.treated)]
    outputs: list[Any] = [
        ColSpec("double", "score"),
        ColSpec(label, "recommended"),
        *[ColSpec("boolean", "fallback")] * bool(rule.by),
    ]
    inputs: list[Any] = [ColSpec(AnyType(), name) for name in rule.columns]
    return ModelSignature(Schema(inputs) if inputs else None, Schema(outputs))


def download_rule(uri: str) -> Rule:
    """Takes only rule.json from the model, so none of the model's code runs."""
    with using_store(None) as mlflow, tempfile.TemporaryDirectory() as folder:
        try:
            path = mlflow.artifacts.download_artifacts(uri, dst_path=folder)
        except (mlflow.exceptions.MlflowException, OSError) as error:
            cause = str(error).partition("\n")[0][:300]
            raise InputError(f"Cannot fetch {uri}: {cause}. Check the URI and MLFLOW_TRACKING_URI.") from None
        return load_rule(path)
