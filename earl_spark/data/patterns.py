"""Patterns such as `dx_*` in the settings' lists of columns, and the columns that they stand for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import product
from math import prod

from earl_spark.config.base import Labels
from earl_spark.config.nuisances import Nuisance
from earl_spark.config.settings import Settings
from earl_spark.config.stages import Stage
from earl_spark.data.features import MAX_TERMS
from earl_spark.data.names import name_key, respelled
from earl_spark.data.roles import columns_in
from earl_spark.errors import InputError, Problem, listing, refuse, suggest

_COLUMN_LISTS = ("negative_controls", "covariates", "rule_covariates", "by", "report_by", "categorical", "trusted")
_TERM_LISTS = ("terms", "treatment_terms")
_FACTOR = re.compile(r"(?P<name>.+?)(?P<power>\s*\^\s*[1-9])?")


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """`*` is any text and `?` one character. Brackets are plain, since names such as "dose [mg]" have them."""
    plain = name_key(pattern).replace("[", "[[]")
    return [name for name in names if name.strip() and fnmatchcase(name_key(name), plain)]


def needs_column_names(settings: Settings) -> bool:
    models = (settings.propensity, settings.outcome_model)
    lists = [getattr(settings, setting) for setting in _COLUMN_LISTS]
    lists += [getattr(model, setting, None) for model in models for setting in _TERM_LISTS]
    lists += [names for stage in settings.stages for names in (stage.covariates, stage.rule_covariates)]
    models_of_stages = [model for stage in settings.stages for model in (stage.propensity, stage.outcome_model)]
    lists += [getattr(model, setting, None) for model in models_of_stages for setting in _TERM_LISTS]
    has_pattern = any(is_pattern(name) for names in lists for name in names or ())
    return has_pattern or isinstance(settings.missing_values, dict)


def expand_patterns(settings: Settings, present: Sequence[str]) -> Settings:
    """The settings with each pattern replaced by the `present` columns that it matches, in the table's order."""
    named = [name for setting in _COLUMN_LISTS for name in getattr(settings, setting) or ()]
    named += [name for stage in settings.stages for name in (*stage.covariates, *(stage.rule_covariates or ()))]
    special = _special_columns(settings)
    expander = _Expander(respelled(present, [*named, *special]))

    changes: dict[str, object] = {}
    controls = expander.expand("negative_controls", settings.negative_controls, among=expander.other_than(special))
    baseline = expander.other_than([*special, *controls])
    changes["negative_controls"] = controls
    by = expander.expand("by", settings.by, among=baseline)
    stages = expander.expand_stages(settings.stages, by, among=baseline)
    covariates = stages[0].covariates if stages else expander.expand("covariates", settings.covariates, among=baseline)
    if stages:
        changes["stages"] = stages
    changes |= {"covariates": covariates, "by": by}
    used = [*covariates, *by, *(name for stage in stages for name in stage.covariates)]
    if settings.rule_covariates is not None:
        changes["rule_covariates"] = for_rule = expander.expand("rule_covariates", settings.rule_covariates, baseline)
        used += for_rule
    changes["report_by"] = reported = expander.expand("report_by", settings.report_by, among=baseline)
    used += reported
    for setting in ("categorical", "trusted"):
        changes[setting] = expander.expand(setting, getattr(settings, setting), among=used)
    for setting in ("propensity", "outcome_model"):
        changes[setting] = expander.expand_terms(setting, getattr(settings, setting), among=[*covariates, *by])
    if isinstance(settings.missing_values, dict):
        not_ids = expander.other_than(name for name in (settings.id, settings.cluster) if name is not None)
        changes["missing_values"] = expander.expand_keys(settings.missing_values, among=not_ids)
    refuse(list(dict.fromkeys(expander.problems)))
    return settings.model_copy(update=changes)


def _special_columns(settings: Settings) -> list[str]:
    """No pattern matches these. As covariates they would give the result away, or mean nothing."""
    names = [
        settings.id,
        settings.treatment,
        *settings.outcome_columns,
        settings.event,
        settings.death,
        settings.death_time,
    ]
    names += [settings.followed, settings.sample_weight, *columns_in(settings, "propensity.column").values()]
    for index, stage in enumerate(settings.stages):
        names += [stage.treatment, *columns_in(settings.of_stage(index), "propensity.column").values()]
    return [name for name in names if name is not None]


@dataclass
class _Expander:
    """It notes the `problems` of all the lists, so that the user hears of them at once."""

    present: list[str]
    problems: list[Problem] = field(default_factory=list)

    def other_than(self, names: Iterable[str]) -> list[str]:
        keys = {name_key(name) for name in names}
        return [name for name in self.present if name_key(name) not in keys]

    def expand(self, setting: str, names: Sequence[str], among: Sequence[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(match for name in names for match in self._matches(setting, name, among)))

    def expand_terms(self, setting: str, model: Nuisance, among: Sequence[str]) -> Nuisance:
        """A pattern can be any factor of a term, as in age:dx_*."""
        changes = {}
        for key in _TERM_LISTS:
            if (terms := getattr(model, key, None)) is not None:
                expanded = (each for term in terms for each in self._terms(f"{setting}.{key}", term, among))
                changes[key] = tuple(dict.fromkeys(expanded))
        return model.model_copy(update=changes)

    def expand_stages(self, stages: Sequence[Stage], by: Sequence[str], among: Sequence[str]) -> tuple[Stage, ...]:
        """A pattern takes no column that an earlier stage has. In terms, it picks among what its stage sees."""
        expanded: list[Stage] = []
        for stage in stages:
            earlier = [name for each in expanded for name in (*each.covariates, each.treatment)]
            covariates = self.expand("covariates", stage.covariates, [name for name in among if name not in earlier])
            seen = [*earlier, *covariates, *by]
            changes: dict[str, object] = {"covariates": covariates}
            if stage.rule_covariates is not None:
                changes["rule_covariates"] = self.expand("rule_covariates", stage.rule_covariates, among=seen)
            for setting in {"propensity", "outcome_model"} & stage.model_fields_set:
                changes[setting] = self.expand_terms(setting, getattr(stage, setting), among=seen)
            expanded.append(stage.model_copy(update=changes))
        return tuple(expanded)

    def expand_keys(self, by_column: dict[str, Labels], among: Sequence[str]) -> dict[str, Labels]:
        """A column that several keys match gets the values of them all."""
        expanded: dict[str, Labels] = {}
        spelled = {name_key(name): name for name in self.present}
        for key, values in by_column.items():
            if not is_pattern(key) and name_key(key) not in spelled:
                message = f"The table has no column {key!r}, which missing_values names.{suggest(key, self.present)}"
                self.problems.append(Problem("missing_column", key, message))
            for match in self._matches("missing_values", key, among):
                name = match if match in self.present else spelled.get(name_key(match), match)
                expanded[name] = (*expanded.get(name, ()), *values)
        return expanded

    def _terms(self, setting: str, term: str, among: Sequence[str]) -> list[str]:
        if not is_pattern(term) or term in self.present:
            return [term]
        factors = []
        for part in term.split(":"):
            factor = _FACTOR.fullmatch(part.strip())
            name, power = (factor["name"], factor["power"] or "") if factor else (part, "")
            factors.append([match + power for match in self._matches(setting, name, among)])
        if prod(map(len, factors)) > MAX_TERMS:
            raise InputError(
                f"{setting} makes more than {MAX_TERMS:,} terms at {term!r}. Use fewer interactions.",
                code="too_many_terms",
            )
        return [":".join(parts) for parts in product(*factors)]

    def _matches(self, setting: str, name: str, among: Sequence[str]) -> list[str]:
        """A column that has this very name is meant by it."""
        if not is_pattern(name) or name in self.present:
            return [name]
        matches = matching(name, among)
        if not matches:
            cause = "matches no column. Correct it, or remove it"
            if barred := matching(name, self.present):
                cause = f"matches only {listing(barred)}, which a pattern cannot put there. Name a column, or remove it"
            self.problems.append(Problem("empty_pattern", None, f"The pattern {name!r} in {setting} {cause}."))
        return matches
