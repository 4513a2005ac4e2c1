"""Reads a settings file, and `--set` overrides."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import yaml

from earl_spark.data.paths import read_bytes
from earl_spark.data.text import decode
from earl_spark.errors import InputError
from earl_spark.settings import ScoringSettings, Settings, parse_settings, validated

_MAX_BYTES = 2_000_000


class _Loader(yaml.SafeLoader):
    """Only plain numbers, true, false and null are typed. `No`, `007` and `1:2` are labels and stay text."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"The setting {repeated[0]!r} is given twice. Keep one.")
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"~|null|",
    "bool": r"true|false",
    "int": r"-?(0|[1-9]\d*)",
    "float": r"-?(0|[1-9]\d*)\.(0|\d*[1-9])|-?\d+(\.\d*)?[eE][-+]?\d+",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def load_settings(path: str, overrides: Sequence[str] = ()) -> Settings:
    """Commands track to MLflow unless the file says otherwise."""
    values = _parse(decode(read_bytes(path, "settings file", _MAX_BYTES)), f"The settings file {path}")
    if not isinstance(values, dict):
        raise InputError(f"The settings file {path} must hold lines of the form `key: value`.")
    for override in overrides:
        _override(values, override)
    return parse_settings({"mlflow": True} | values)


def scoring_settings(source: str, overrides: Sequence[str]) -> ScoringSettings:
    values = {"source": source}
    for override in overrides:
        _override(values, override)
    return validated(ScoringSettings, values)


def _override(values: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set {override} has no value. Write it as --set key.sub=value.")
    *sections, last = key.strip().split(".")
    for section in sections:
        own = values.get(section)
        if not isinstance(own, dict):
            short = {"source": "path", "propensity": "learner", "outcome_model": "learner"}
            values[section] = {short[section]: own} if section in short and own is not None else {}
        values = values[section]
    # A predicate is SQL, in which quotes, colons and # mean other things than in YAML.
    values[last] = text if last in ("filter", "sql") and text != "null" else _parse(text, f"--set {key}")


def _parse(text: str, what: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it is nested too deeply or is not text"
        raise InputError(f"{what} is not valid YAML{where}: {cause}. Check its quotes and indentation.") from None
