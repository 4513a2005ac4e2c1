"""Reads a settings file, and `--set` overrides."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import yaml

from earl_spark.config.settings import ScoringSettings, Settings, parse_settings
from earl_spark.config.validation import validated
from earl_spark.errors import InputError
from earl_spark.io.paths import read_bytes
from earl_spark.io.text import decode

_MAX_BYTES, _MAX_DEPTH, _MAX_VALUES = 1_000_000, 20, 200_000
_PREDICATES = ("filter", "sql", "must_treat", "never_treat")


class _Loader(yaml.SafeLoader):
    """Only plain numbers, true, false and null are typed. `No`, `007` and `1:2` are labels and stay text."""

    def construct_document(self, node: Any) -> Any:
        # Aliases let a small file stand for a huge or endless one, so the tree is walked before it is built.
        waiting, values = [(node, 0)], 0
        while waiting:
            own, depth = waiting.pop()
            pairs = own.value if isinstance(own, yaml.MappingNode) else []
            inner = own.value if isinstance(own, yaml.SequenceNode) else [part for pair in pairs for part in pair]
            if (values := values + len(inner)) > _MAX_VALUES or depth > _MAX_DEPTH:
                raise InputError(
                    f"Settings are limited to {_MAX_VALUES:,} values and {_MAX_DEPTH} levels. Simplify them."
                )
            for key, times in Counter(key.value for key, _ in pairs if isinstance(key, yaml.ScalarNode)).items():
                if times > 1:
                    raise InputError(f"The setting {key!r} is given twice. Keep one.")
            waiting += [(part, depth + 1) for part in inner]
        return super().construct_document(node)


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
    values[last] = text if last in _PREDICATES and text != "null" else _parse(text, f"--set {key}")


def _parse(text: str, what: str) -> Any:
    try:
        return yaml.load(text.replace("\u00a0", " "), _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it is nested too deeply or is not text"
        raise InputError(f"{what} is not valid YAML{where}: {cause}. Check its quotes and indentation.") from None
