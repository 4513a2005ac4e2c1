"""The rule as an MLflow pyfunc model: source code and rule.json, with no pickle and no example rows."""

from __future__ import annotations

import io
import warnings
from contextlib import redirect_stderr
from importlib.metadata import version
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING

from earl_spark.rules.columns import added_columns
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.stored import read_rule
from earl_spark.tracking.store import import_mlflow

if TYPE_CHECKING:
    from mlflow.models import ModelSignature

NEEDED_TO_SCORE = ["numpy", "pandas", "pyarrow", "pydantic", "scipy"]
_NEEDED_FOR_CONDITIONS = ["duckdb", "sqlglot"]
_PACKAGE = Path(__file__).parents[1]
_LABEL_TYPES = {bool: "boolean", int: "long", float: "double", str: "string"}


def log_model(folder: Path) -> str:
    """Logs the rule in this folder to the active run, and returns the model's URI."""
    mlflow = import_mlflow()
    rule = read_rule(str(folder))
    has_conditions = any(stage.all_conditions for stage in rule.stages)
    needed = NEEDED_TO_SCORE + _NEEDED_FOR_CONDITIONS if has_conditions else NEEDED_TO_SCORE
    # MLflow 3 renamed this argument.
    name_argument = "name" if "name" in signature(mlflow.pyfunc.log_model).parameters else "artifact_path"
    # MLflow asks for an input example, past any filter of warnings. An example would be a patient's row.
    with warnings.catch_warnings(record=True):
        model = mlflow.pyfunc.log_model(
            **{name_argument: "model"},
            python_model=str(_PACKAGE / "model_script.py"),
            artifacts={"rule": str(folder / "rule.json"), "baseline": str(folder / "baseline.json")},
            # The package travels with the model, which therefore loads where earl-spark is not installed.
            code_paths=[str(_PACKAGE)],
            pip_requirements=[f"{name}=={version(name)}" for name in needed],
            signature=_signature(rule),
        )
    return str(model.model_uri)


def register(model_uri: str, name: str) -> str:
    """Returns the new version."""
    with redirect_stderr(io.StringIO()):
        return str(import_mlflow().register_model(model_uri, name).version)


def _signature(rule: RuleDefinition) -> ModelSignature:
    """Inputs take any type, since the rule reads nulls, booleans and decimals that MLflow's types would refuse."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, ParamSchema, ParamSpec, Schema

    stages = rule.stages
    label_types = {_LABEL_TYPES[type(stage.arms[0])] for stage in stages}
    types = {
        "score": "double",
        "recommended": label_types.pop() if len(label_types) == 1 else "string",
        "fallback": "boolean",
        "reason": "string",
    }
    by_stage = [added_columns(stage) for stage in stages]
    outputs = [
        ColSpec(types[name], name, required=all(name in added for added in by_stage))
        for name in types
        if any(name in added for added in by_stage)
    ]
    names = dict.fromkeys(name for stage in stages for name in stage.columns)
    inputs = [ColSpec(AnyType(), name, required=name in rule.columns) for name in names]
    params = ParamSchema([ParamSpec("stage", "long", default=1)]) if rule.later else None
    return ModelSignature(Schema([*inputs]) if inputs else None, Schema([*outputs]), params)  # type: ignore[arg-type]
