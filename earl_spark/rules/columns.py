"""The columns that scoring reads and adds, and what it tells the user of them. Both engines share this."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from earl_spark.config.cohort import CohortSettings
from earl_spark.core.blocks import Sums
from earl_spark.data.columns import NUMERIC, Kind, Level
from earl_spark.data.eligibility import unknown_eligibility
from earl_spark.data.features import Category, Codes, Feature, Number
from earl_spark.data.labels import index_by_spelling
from earl_spark.data.names import column_indices
from earl_spark.data.request import Request
from earl_spark.errors import Problem, listing, refuse
from earl_spark.rules.definition import RuleDefinition

NameT = TypeVar("NameT", bound=Hashable)

_ENOUGH_TO_EXPECT_A_CODE = 20


@dataclass(frozen=True)
class Surprises(Sums):
    """Counts among these `rows`: a value with no term, a subpopulation with no rule, unknown eligibility, and no
    arm left. Of the other rows, which do not face the decision, some have an `unknown_when`."""

    rows: int
    by_feature: dict[Feature, int]
    fallbacks: int
    unknown_eligibility: int
    no_arm_left: int
    unknown_when: int


def added_columns(rule: RuleDefinition) -> list[str]:
    names = ["score", "recommended"]
    if rule.by:
        names.append("fallback")
    if rule.has_eligibility:
        names.append("reason")
    return names


def scoring_request(rule: RuleDefinition) -> Request:
    levels = {feature.name: feature.levels for feature in rule.all_features if isinstance(feature, Category)}
    for position, name in enumerate(rule.by):
        levels[name] = (*levels.get(name, ()), *(key[position] for key in rule.functions if key))
    for condition in rule.all_conditions:
        levels |= {name: (*levels.get(name, ()), *texts) for name, texts in condition.texts.items()}
    return Request(
        {"the rule": rule.columns},
        as_text=frozenset(rule.columns) - rule.numbers,
        as_numbers=rule.numbers,
        missing=rule.missing_values,
        sought={name: [level for level in known if level is not None] for name, known in levels.items()},
    )


def find_rule_columns(rule: RuleDefinition, present: Sequence[str]) -> dict[str, int]:
    return column_indices({"the rule": rule.columns}, present)


def renames(rule: RuleDefinition, present: Sequence[NameT], also: Sequence[str] = ()) -> dict[NameT, str]:
    """New names for the input's columns that the output would shadow, or those `also` added. Spark ignores case."""
    taken = {str(name).casefold() for name in present}
    added = [*added_columns(rule), *also]
    new_names = {}
    for name in present:
        if str(name).casefold() in added:
            new_name = f"{name}_input"
            while new_name.casefold() in taken:
                new_name += "_"
            new_names[name] = new_name
    return new_names


def rename_warnings(rule: RuleDefinition, present: Iterable[Hashable], also: Sequence[str] = ()) -> list[Problem]:
    return [
        Problem("renamed", str(name), f"The input's column {name!r} is kept as {new_name!r}.")
        for name, new_name in renames(rule, list(present), also).items()
    ]


def redefinition_warnings(rule: RuleDefinition, cohort: CohortSettings | None) -> list[Problem]:
    """A column keeps its name when its look-back or its codes change, so nothing else would show that."""
    now = {} if cohort is None else cohort.feature_settings
    changed = [setting for setting, trained in rule.feature_settings.items() if now.get(setting, trained) != trained]
    if not changed:
        return []
    message = (
        f"The existing rule was trained with another {listing(changed)}, so its columns may mean something else here. "
        "Use the settings that its rule.json has as feature_settings, or train it again."
    )
    return [Problem("features_changed", None, message)]


def check_kinds(rule: RuleDefinition, kinds: Mapping[str, Kind]) -> None:
    numbers = {feature.name for feature in rule.all_features if isinstance(feature, Number)}
    lists = {feature.name for feature in rule.all_features if isinstance(feature, Codes)}
    problems = []
    for name in rule.columns:
        if name in lists:
            read_as, fits = "lists of codes", kinds[name] in ("codes", "empty")
        elif name in numbers:
            read_as, fits = "numbers", kinds[name] in NUMERIC
        else:
            read_as, fits = "labels", kinds[name] not in ("codes", "other")
        if not fits:
            message = (
                f"The rule reads column {name!r} as {read_as}, but here it holds {kinds[name]} values. Convert it."
            )
            problems.append(Problem("wrong_type", name, message))
    for condition in rule.all_conditions:
        problems += condition.misfits(kinds)
    refuse(problems)


def function_indices(rule: RuleDefinition, kinds: Mapping[str, Kind]) -> dict[tuple[Level, ...], int]:
    """Each subpopulation's index in `rule.functions`, keyed by its caseless spelling in columns of these kinds."""
    keys = list(rule.functions)[1:]
    spellings = []
    for position, name in enumerate(rule.by):
        levels = list(dict.fromkeys(key[position] for key in keys))
        spellings.append({levels[index]: text for text, index in index_by_spelling(levels, kinds[name], name).items()})
    indices = {}
    for index, key in enumerate(keys, 1):
        pairs = list(zip(key, spellings, strict=True))
        if all(level in spelling for level, spelling in pairs):
            indices[tuple(spelling[level] for level, spelling in pairs)] = index
    return indices


def infinite_values(name: str) -> Problem:
    message = f"Column {name!r} holds infinite values, which cannot be scored. Correct them, or make them null."
    return Problem("infinite_values", name, message)


def surprise_warnings(surprises: Surprises, count: Callable[[int], str] = "{:,}".format) -> list[Problem]:
    """`count` writes a number of rows."""
    warnings = []
    for feature, rows in surprises.by_feature.items():
        name = feature.name
        if rows and isinstance(feature, Number):
            message = f"Column {name!r} is missing in {count(rows)} rows, and never was in training. They got its mean."
            warnings.append(Problem("imputed", name, message))
        elif rows and isinstance(feature, Category) and feature.levels:
            scored_as = "the pooled rare labels" if feature.other else f"the commonest label, {feature.levels[0]!r}"
            message = f"Column {name!r} has a rare or new label in {count(rows)} rows, scored as {scored_as}."
            warnings.append(Problem("rare_labels", name, message))
        elif isinstance(feature, Codes) and feature.codes and rows == surprises.rows >= _ENOUGH_TO_EXPECT_A_CODE:
            message = (
                f"No row has any of the rule's {len(feature.codes):,} codes in {name!r}, such as {feature.codes[0]!r}. "
                "Check that codes are written as they were in training."
            )
            warnings.append(Problem("no_known_codes", name, message))
    if surprises.fallbacks:
        cause = f"{count(surprises.fallbacks)} rows are in a subpopulation with no rule of its own."
        warnings.append(Problem("fallback", None, f"{cause} They got the whole population's."))
    if surprises.unknown_eligibility:
        warnings.append(unknown_eligibility(count(surprises.unknown_eligibility)))
    if surprises.no_arm_left:
        message = (
            f"never_treat rules out every arm in {count(surprises.no_arm_left)} rows, which get no recommendation."
        )
        warnings.append(Problem("no_arm_left", None, message))
    if surprises.unknown_when:
        message = (
            f"when is unknown in {count(surprises.unknown_when)} rows, where a value is missing, so they get no "
            "recommendation. Score them again once it is known."
        )
        warnings.append(Problem("unknown_when", None, message))
    return warnings
