"""Reads a settings file, and `--set` overrides."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import yaml

from earl_spark.config.cohort import CohortJob
from earl_spark.config.locations import ScoringSettings
from earl_spark.config.settings import Settings, parse_settings
from earl_spark.config.validation import validated
from earl_spark.errors import InputError
from earl_spark.io.charsets import decode
from earl_spark.io.storage import DriverPath

_MAX_BYTES, _MAX_DEPTH, _MAX_VALUES = 1_000_000, 20, 200_000
# These are SQL, in which quotes, colons and # mean other things than in YAML.
_SQL_SETTINGS = ("filter", "sql", "must_treat", "never_treat")
# These sections can be written as one value, which stands for this key of theirs.
_SHORT_FORMS = {"source": "path", "propensity": "learner", "outcome_model": "learner"}
# Only plain numbers, true, false and null are typed. `No`, `007` and `1:2` are labels and stay text.
_TYPED_SCALARS = {
    "null": r"~|null|",
    "bool": r"true|false",
    "int": r"-?(0|[1-9]\d*)",
    "float": r"-?(0|[1-9]\d*)\.(0|\d*[1-9])|-?\d+(\.\d*)?[eE][-+]?\d+",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    def construct_document(self, node: yaml.Node) -> object:
        _check_tree(node)
        return super().construct_document(node)


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in _TYPED_SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def load_settings(path: str, overrides: Sequence[str] = ()) -> Settings:
    """Commands track to MLflow unless the file says otherwise."""
    return parse_settings({"mlflow": True} | _read_settings(path, overrides))


def load_cohort_job(path: str, overrides: Sequence[str], as_of: str | None) -> CohortJob:
    """The settings of fitting are passed over, so that one file serves every command."""
    for_fitting = set(Settings.model_fields) - set(CohortJob.model_fields)
    values = {name: value for name, value in _read_settings(path, overrides).items() if name not in for_fitting}
    return validated(CohortJob, values if as_of is None else values | {"as_of": as_of})


def _read_settings(path: str, overrides: Sequence[str]) -> dict[str, object]:
    text = decode(DriverPath.of(path).read_bytes("settings file", _MAX_BYTES))
    values = _parse(text, f"The settings file {path}")
    if not isinstance(values, dict):
        raise InputError(
            f"The settings file {path} must hold lines of the form `key: value`.", code="bad_settings_file"
        )
    for override in overrides:
        _apply(override, values)
    return values


def scoring_settings(source: str, overrides: Sequence[str]) -> ScoringSettings:
    if source.lower().endswith((".yaml", ".yml")):
        raise InputError(
            "To score the members of a settings file's cohort, add --as-of with the date.", code="missing_setting"
        )
    return validated(ScoringSettings, stated_settings(source, overrides))


def stated_settings(source: str, overrides: Sequence[str]) -> dict[str, object]:
    """What a command without a settings file was given, not yet checked."""
    values: dict[str, object] = {"source": source}
    for override in overrides:
        _apply(override, values)
    return values


def _apply(override: str, values: dict[str, object]) -> None:
    """Sets `key.sub=value` in `values`."""
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set {override} has no value. Write it as --set key.sub=value.", code="bad_setting")
    *sections, name = key.strip().split(".")
    if sections[:1] == ["stages"]:
        raise InputError(
            f"--set {key} cannot reach into a stage. Edit the file, or give the whole list as --set stages=[...].",
            code="bad_setting",
        )
    for section in sections:
        inner = values.get(section)
        if not isinstance(inner, dict):
            is_short_form = section in _SHORT_FORMS and inner is not None
            inner = {_SHORT_FORMS[section]: inner} if is_short_form else {}
            values[section] = inner
        values = inner
    # never_treat.ARM is SQL too, and never_treat={ARM: SQL} is not.
    is_sql = (name in _SQL_SETTINGS or sections[-1:] == ["never_treat"]) and not text.lstrip().startswith("{")
    values[name] = text if is_sql and text != "null" else _parse(text, f"--set {key}")


def _parse(text: str, what: str) -> object:
    try:
        return yaml.load(text.replace("\u00a0", " "), _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it is nested too deeply or is not text"
        raise InputError(
            f"{what} is not valid YAML{where}: {cause}. Check its quotes and indentation.", code="bad_settings_file"
        ) from None


def _check_tree(root: yaml.Node) -> None:
    """Aliases let a small file stand for a huge or endless one, so the tree is walked before it is built."""
    waiting = [(root, 0)]
    values = 0
    while waiting:
        node, depth = waiting.pop()
        children = _children(node)
        values += len(children)
        if values > _MAX_VALUES or depth > _MAX_DEPTH:
            raise InputError(
                f"Settings are limited to {_MAX_VALUES:,} values and {_MAX_DEPTH} levels. Simplify them.",
                code="bad_settings_file",
            )
        if isinstance(node, yaml.MappingNode):
            _check_keys(node)
        waiting += [(child, depth + 1) for child in children]


def _children(node: yaml.Node) -> list[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [part for pair in node.value for part in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []


def _check_keys(mapping: yaml.MappingNode) -> None:
    """YAML would silently keep the last of two equal keys."""
    keys = Counter(key.value for key, _ in mapping.value if isinstance(key, yaml.ScalarNode))
    for key, times in keys.items():
        if times > 1:
            raise InputError(f"The setting {key!r} is given twice. Keep one.", code="bad_settings_file")
