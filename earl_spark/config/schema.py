"""The settings as a JSON Schema, from which an editor completes and checks a settings file."""

from __future__ import annotations

import json

from pydantic.json_schema import JsonSchemaValue

from earl_spark.config.fields import CHECK_CODES
from earl_spark.config.rule import AUTO, BOOSTED, LINEAR, RISK, TREE, TUNED
from earl_spark.config.settings import Settings

SCHEMA_FILE = "earl-spark.schema.json"
_TEXT = {"type": "string"}
_PROPENSITIES = _TEXT | {"examples": ["auto", "logistic", "boosting"]}
_OUTCOME_MODELS = _TEXT | {"examples": ["auto", "linear", "logistic", "boosting", "none"]}
# Validators take these before the types are looked at, so pydantic's schema does not know of them.
_SHORT_FORMS = {
    "source": _TEXT,
    "propensity": _PROPENSITIES,
    "outcome_model": _OUTCOME_MODELS,
    "mlflow": {"enum": [True, False, "yes", "no", "on", "off"]},
}


def schema_json() -> str:
    schema = Settings.model_json_schema()
    settings, rule = schema["properties"], schema["$defs"]["RuleSettings"]["properties"]
    for name, short_form in _SHORT_FORMS.items():
        settings[name] = _or(settings[name], short_form)
    stage = schema["$defs"]["Stage"]["properties"]
    for name in ("propensity", "outcome_model"):
        stage[name] = _or(stage[name], _SHORT_FORMS[name])
    for name in TUNED:
        rule[name] = _or(rule[name], {"const": AUTO})
    rule["form"]["examples"] = [AUTO, RISK, LINEAR, TREE, BOOSTED]
    code = {"enum": list(CHECK_CODES)}
    settings["waive"]["anyOf"] = [{"type": "array", "items": code}, code]
    _allow_short_tables(schema["$defs"])
    # A time stands in for the outcome, stages for the treatment and the covariates, and a cohort for them all.
    columns = ["treatment", "covariates"]
    schema["required"] = [name for name in schema["required"] if name not in (*columns, "outcome")]
    outcomes = (["outcome"], ["time", "event", "horizon"])
    ways = [*([*decisions, *outcome] for decisions in (columns, ["stages"]) for outcome in outcomes), ["cohort"]]
    schema["anyOf"] = [{"required": names} for names in ways]
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "earl-spark settings"}
    return json.dumps(heading | schema | heading, indent=1) + "\n"


def _allow_short_tables(definitions: JsonSchemaValue) -> None:
    """A table of a cohort can be its source alone, or have its source's keys. One stands for a list of one."""
    for name in ("MemberTable", "EnrollmentTable", "EventTable", "NameTable"):
        table = definitions[name]
        table["type"] = ["object", "string"]
        table["properties"] |= definitions["Source"]["properties"]
        del table["required"]
    for section, name in (("CohortTables", "events"), ("CohortSettings", "require"), ("CohortSettings", "exclude")):
        setting = definitions[section]["properties"][name]
        forms = [{"type": "array", "items": setting["items"]}, setting["items"], {"type": "null"}]
        definitions[section]["properties"][name] = {"description": setting["description"], "anyOf": forms}


def _or(setting: dict[str, object], other_form: object) -> dict[str, object]:
    usual_form = {key: value for key, value in setting.items() if key in ("$ref", "allOf", "anyOf")}
    return {"description": setting["description"], "anyOf": [usual_form, other_form]}
