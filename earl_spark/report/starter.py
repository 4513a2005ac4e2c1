"""The text of a first settings file. It names no label that under 11 rows have, and gives no such count."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf

import yaml

from earl_spark.config.schema import SCHEMA_FILE
from earl_spark.data.columns import Kind
from earl_spark.data.counts import counted
from earl_spark.data.events import EventColumn
from earl_spark.data.names import name_key
from earl_spark.data.survey import ColumnSurvey
from earl_spark.errors import listing

_COMMENT_COLUMN = 34
_LABELS_SHOWN = 4
_USUAL_NAMES = {
    "id": r"(pt|pat|patient|person|member|subj|subject|usubj|bene|p)?[ _.]?id(num)?|mrn",
    "treatment": r"a|arms?|drug|exposure|rx|treat(ed|ment)?|trt(01)?[ap]?n?",
    "outcome": r"y|outcome|response",
}
# Whole numbers under such a name are seldom amounts.
_NAME_OF_CODES = re.compile(r"(?i).*(id|code|cd|npi|zip|site|region|clinic|hospital|practice|provider|prescriber)")


@dataclass(frozen=True)
class SurveyedColumn:
    name: str
    kind: Kind
    is_category: bool
    survey: ColumnSurvey

    @property
    def in_words(self) -> str:
        survey = self.survey
        if self.kind == "codes":
            return "lists of codes"
        has_labels = self.kind in ("text", "boolean") or self.is_category
        words = "labels" if has_labels else "numbers"
        if survey.common_labels and (has_labels or survey.has_two_labels):
            shown = (
                listing(survey.common_labels, _LABELS_SHOWN) if has_labels else ", ".join(sorted(survey.common_labels))
            )
            words += f": {shown}"
        if self.kind == "integer" and not has_labels and _NAME_OF_CODES.fullmatch(self.name):
            words += "; if they are codes, list it in categorical"
        return f"{words}; missing in {counted(survey.missing)} rows" if survey.missing else words

    @property
    def unfit_as_covariate(self) -> str | None:
        """Why it is, if it is."""
        survey = self.survey
        if self.kind == "codes":
            return None
        if self.kind == "other":
            return "neither numbers nor labels"
        if not survey.present or (survey.labels is not None and len(survey.labels) == 1 and not survey.missing):
            return "the same in every row"
        if survey.holds_dates(self.kind):
            return "dates"
        if not self.is_category and survey.present / 2 < survey.numerals < survey.present:
            return "numbers and other text; see missing_values"
        is_like_id = self.kind == "text" or (self.kind == "integer" and survey.distinct == survey.rows)
        return "another value in most rows, like an id" if is_like_id and survey.is_mostly_unique else None


def starter_settings(columns: list[SurveyedColumn], given: Mapping[str, object]) -> str:
    """`given` are the settings that the user has stated, with the source."""
    roles = {role: _guess(role, columns, given) for role in _USUAL_NAMES}
    lines = [
        f"# yaml-language-server: $schema={SCHEMA_FILE}",
        "# Fill in the empty settings and check any guesses. Then run `earl-spark check` on this file.",
        "",
        _line("source", given["source"]),
        _line("output", given.get("output", "runs"), "each run gets a new folder in it"),
        *_role_lines(roles, columns, given),
        _line("better", given.get("better"), "higher or lower: which outcome is good"),
    ]
    written = ("source", "output", "better", "treated", *_USUAL_NAMES)
    lines += [_line(setting, value) for setting, value in given.items() if setting not in written]
    if "time" not in given:
        lines += _censoring_lines(columns)
    if "covariates" not in given:
        lines += _covariate_lines(columns, taken=[*roles.values(), *_other_roles(given)])
    hints = {
        "categorical": ("[]", "columns of numbers that are codes"),
        "missing_values": ("[-99]", "values that stand for a missing one"),
        "rule_covariates": ("[]", "what the rule may use, if not every covariate"),
        "report_by": ("[]", "groups for which to show the result, such as sex or race"),
        "outcome_unit": ("dollars", "what the report calls the outcome's unit"),
        "rule": ("{form: auto}", "also tries a tree and boosted trees"),
    }
    lines += ["", *(_commented(f"# {key}: {value}", hint) for key, (value, hint) in hints.items() if key not in given)]
    return "\n".join(lines) + "\n"


def _guess(role: str, columns: list[SurveyedColumn], given: Mapping[str, object]) -> object:
    """The column that was given, or the only one with a usual name."""
    if role in given or (role == "outcome" and "time" in given):
        return given.get(role)
    named = [column.name for column in columns if re.fullmatch(_USUAL_NAMES[role], column.name, re.IGNORECASE)]
    return named[0] if len(named) == 1 else None


def _other_roles(given: Mapping[str, object]) -> Iterator[object]:
    for setting in (
        "time",
        "event",
        "followed",
        "death",
        "death_time",
        "sample_weight",
        "negative_controls",
        "propensity",
    ):
        value = given.get(setting)
        if isinstance(value, Mapping):
            yield from value.values()
        else:
            yield from value if isinstance(value, list) else [value]


def _role_lines(roles: Mapping[str, object], columns: list[SurveyedColumn], given: Mapping[str, object]) -> list[str]:
    by_key = {name_key(column.name): column for column in columns}

    def line(role: str, meaning: str) -> str:
        is_guess = roles[role] is not None and role not in given
        return _line(role, roles[role], "a guess, from its name" if is_guess else meaning)

    two_labels = listing(column.name for column in columns if column.survey.has_two_labels)
    lines = [line("id", "rows with one id share a fold; it can stay empty")]
    lines.append(line("treatment", f"a column with two labels: {two_labels or 'none has, without a filter'}"))
    treatment = by_key.get(name_key(str(roles["treatment"])))
    choices = "" if treatment is None else f"; one of {listing(treatment.survey.common_labels)}"
    lines.append(_line("treated", given.get("treated"), f"the label of the treated, unless that is 1 or true{choices}"))
    if "time" not in given:
        lines.append(line("outcome", "a column of numbers, or of labels with outcome_label"))
    outcome = by_key.get(name_key(str(roles["outcome"])))
    if outcome is not None and outcome.kind == "text" and "outcome_label" not in given:
        lines.append(_line("outcome_label", None, f"the one that counts as 1: {listing(outcome.survey.common_labels)}"))
    return lines


def _censoring_lines(columns: list[SurveyedColumn]) -> list[str]:
    censoring = [column.name for column in columns if EventColumn(column.name, None).name_suggests_censoring]
    about_label = f"0, if {censoring[0]!r} is 1 for censored" if censoring else "the value that means an event"
    return [
        "",
        "# For a censored outcome, in place of outcome:",
        _commented("# time:", "a column, or {start: COLUMN, end: COLUMN}"),
        "# event:",
        _commented("# event_label: 1", about_label),
        _commented("# competing_labels: []", "the values that end the chance of the event, such as death"),
        "# horizon: 365",
    ]


def _covariate_lines(columns: list[SurveyedColumn], taken: list[object]) -> list[str]:
    lines = [
        "",
        "# Keep only what was known BEFORE the treatment was chosen: anything later biases the result.",
        '# Remove any column that you name above. A pattern such as "dx_*" stands for all that it matches.',
        "covariates:",
    ]
    taken_keys = {name_key(str(name)) for name in taken if name is not None}
    for column in columns:
        if name_key(column.name) not in taken_keys:
            unfit = column.unfit_as_covariate
            lines.append(_commented(f"  {'# -' if unfit else '-'} {_yaml(column.name)}", unfit or column.in_words))
    return lines


def _line(setting: str, value: object, comment: str = "") -> str:
    return _commented(f"{_yaml(setting)}:" if value is None else f"{_yaml(setting)}: {_yaml(value)}", comment)


def _commented(text: str, comment: str) -> str:
    return f"{text:{_COMMENT_COLUMN}} # {comment}" if comment else text


def _yaml(value: object) -> str:
    """On one line, so that a user's text cannot leave its comment or start a setting."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    is_plain = re.fullmatch(r"[A-Za-z_/][\w./-]*", value) and yaml.safe_load(value) == value
    return value if is_plain else yaml.safe_dump(value, default_style='"', allow_unicode=True, width=inf).strip()
