"""Learns which treatment each patient should get, with EARL on Spark. Start with `help(earl_spark.fit)`."""

from __future__ import annotations

from importlib import import_module

from earl_spark.errors import DataWarning, InputError
from earl_spark.version import __version__ as __version__

# These are loaded on first use, so that a Spark worker or a stored model imports only the modules that it needs.
_MODULES = {
    "BuiltCohort": "earl_spark.api",
    "Result": "earl_spark.api",
    "Rule": "earl_spark.rules.rule",
    "build_cohort": "earl_spark.api",
    "compare": "earl_spark.api",
    "evaluate": "earl_spark.api",
    "fit": "earl_spark.api",
    "load_rule": "earl_spark.tracking.loading",
    "retrain": "earl_spark.api",
}

__all__ = ["DataWarning", "InputError"]
__all__ += _MODULES


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'earl_spark' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
