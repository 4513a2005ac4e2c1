"""A treatment rule: what scoring needs, and its JSON file. It holds no patient's row."""

from __future__ import annotations

import json
import os
import warnings
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError

from earl_spark.data import paths
from earl_spark.data.columns import Level
from earl_spark.data.features import Category, Feature, Number, term_names
from earl_spark.errors import DataWarning, InputError
from earl_spark.spark.session import is_spark_frame

FORMAT = 1
_MAX_BYTES = 500_000_000
Label = bool | int | float | str


@dataclass(frozen=True)
class Rule:
    """Recommends `treated` where the score is 0 or more, and `control` elsewhere.

    The score is linear in the terms of `features`. `groups` holds the coefficients, intercept first, for each
    combination of the `by` columns that has its own, and under () the whole population's.
    """

    treatment: str
    treated: Label
    control: Label
    features: tuple[Feature, ...]
    by: tuple[str, ...]
    groups: dict[tuple[Level, ...], tuple[float, ...]]

    @property
    def columns(self) -> list[str]:
        """The columns that scoring needs."""
        return list(dict.fromkeys([*(feature.name for feature in self.features), *self.by]))

    def recommend(self, df: Any) -> Any:
        """`df`, pandas or Spark, with `score` and `recommended`; and `fallback` if the rule has subpopulations."""
        from earl_spark import scoring

        if is_spark_frame(df):
            from earl_spark.spark.scoring import score_frame

            scored, notes = score_frame(self, df), scoring.rename_notes(self, df.columns)
        elif isinstance(df, pd.DataFrame):
            scored, notes = scoring.score_pandas(self, df)
        else:
            raise InputError(f"recommend takes a pandas or Spark DataFrame, not a {type(df).__name__}.")
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return scored

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the rule as JSON, to this file or to rule.json in this folder."""
        paths.write_text(_file(os.fspath(path)), rule_json(self))


def rule_json(rule: Rule) -> str:
    content = {
        "format": FORMAT,
        "treatment": rule.treatment,
        "treated": rule.treated,
        "control": rule.control,
        "features": [{"kind": type(feature).__name__.lower()} | asdict(feature) for feature in rule.features],
        "terms": term_names(rule.features),
        "by": rule.by,
        "groups": [{"group": key, "coefficients": coef} for key, coef in rule.groups.items()],
    }
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def load_rule(path: str | os.PathLike[str]) -> Rule:
    """Reads a rule.json, the one in a run folder, or the one in an MLflow model. Loading runs no code."""
    path = os.fspath(path)
    if path.startswith(("runs:/", "models:/", "mlflow-artifacts:/")):
        from earl_spark.tracking.model import download_rule

        return download_rule(path)
    content = paths.read_bytes(_file(path), "rule", _MAX_BYTES)
    damaged = InputError(f"{path} is not a rule file, or is damaged. Use the rule.json of a finished run.")
    try:
        version = json.loads(content)["format"]
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"The rule {path} has format {version}, from a newer release. Upgrade earl-spark.")
        stored = _Stored.model_validate_json(content.decode("utf-8-sig"))
    except InputError:
        raise
    except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None
    features = tuple(
        Number(own.name, own.fill, own.indicator) if own.kind == "number" else Category(own.name, own.levels, own.other)
        for own in stored.features
    )
    groups = {own.group: own.coefficients for own in stored.groups}
    fitting = all(len(coef) == len(stored.terms) and len(key) in (0, len(stored.by)) for key, coef in groups.items())
    if not (fitting and stored.terms == term_names(features) and next(iter(groups), None) == ()):
        raise damaged
    return Rule(stored.treatment, stored.treated, stored.control, features, stored.by, groups)


def coefficient_table(rule: Rule) -> Any:
    """A row of coefficients for each group, the whole population's first."""
    return np.array(list(rule.groups.values()))


def _file(path: str) -> str:
    if not paths.is_folder(path):
        return path
    in_model = paths.join(path, "artifacts", "rule.json")
    return in_model if paths.exists(paths.join(path, "MLmodel")) else paths.join(path, "rule.json")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _StoredNumber(_Part):
    kind: Literal["number"]
    name: str
    fill: float
    indicator: bool


class _StoredCategory(_Part):
    kind: Literal["category"]
    name: str
    levels: tuple[Level, ...]
    other: bool


class _StoredGroup(_Part):
    group: tuple[Level, ...]
    coefficients: tuple[float, ...]


class _Stored(_Part):
    format: Literal[1]
    treatment: str
    treated: Label
    control: Label
    features: list[_StoredNumber | _StoredCategory]
    terms: list[str]
    by: tuple[str, ...]
    groups: list[_StoredGroup]
