"""Loads a rule from a path or an MLflow model's URI. Stored models import this, so it needs only what scoring does."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from earl_spark.config.locations import Tracking
from earl_spark.errors import InputError
from earl_spark.rules.rule import Rule
from earl_spark.rules.stored import read_rule
from earl_spark.tracking.store import cause_of, using_store

_MLFLOW_SCHEMES = ("runs:/", "models:/", "mlflow-artifacts:/")


def load_rule(path: str | os.PathLike[str]) -> Rule:
    """Reads a rule.json, the one in a run folder, or the one in an MLflow model. Loading runs no code."""
    return find_rule(os.fspath(path), tracking=None)


def find_rule(path: str, tracking: Tracking | None) -> Rule:
    if not path.startswith(_MLFLOW_SCHEMES):
        return Rule.of(read_rule(path))
    with downloaded(path, tracking) as folder:
        return Rule.of(read_rule(folder))


@contextmanager
def downloaded(uri: str, tracking: Tracking | None) -> Iterator[str]:
    """A local copy of the model's files. None of its code is run."""
    with using_store(tracking or Tracking()) as mlflow, tempfile.TemporaryDirectory() as folder:
        try:
            path = mlflow.artifacts.download_artifacts(uri, dst_path=folder)
        except (mlflow.exceptions.MlflowException, OSError) as error:
            raise InputError(
                f"Cannot fetch {uri}: {cause_of(error)}. Check the URI and MLFLOW_TRACKING_URI.", code="bad_path"
            ) from None
        yield path
