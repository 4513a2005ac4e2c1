"""Learns which of two treatments each patient should get, with EARL on Spark."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from earl_spark.errors import DataWarning, InputError

if TYPE_CHECKING:
    from earl_spark.rules.rule import Rule
    from earl_spark.rules.stored import load_rule
    from earl_spark.workflows.compare import compare
    from earl_spark.workflows.evaluate import evaluate
    from earl_spark.workflows.pipeline import fit
    from earl_spark.workflows.result import Result
    from earl_spark.workflows.retrain import retrain

__version__ = "0.1.0"
__all__ = ["DataWarning", "InputError", "Result", "Rule", "compare", "evaluate", "fit", "load_rule", "retrain"]

_MODULES = {
    "Result": "workflows.result",
    "Rule": "rules.rule",
    "compare": "workflows.compare",
    "evaluate": "workflows.evaluate",
    "fit": "workflows.pipeline",
    "load_rule": "rules.stored",
    "retrain": "workflows.retrain",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a Spark worker imports only the modules that its task needs.
    if name not in _MODULES:
        raise AttributeError(f"module 'earl_spark' has no attribute {name!r}")
    return getattr(import_module(f"earl_spark.{_MODULES[name]}"), name)
