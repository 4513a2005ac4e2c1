"""The settings of a run, from a YAML file or Python keywords: filled in, and checked against each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

from pydantic import ValidationInfo, field_validator, model_validator

from earl_spark.config.arms import as_two_arms
from earl_spark.config.cohort import with_cohort_roles
from earl_spark.config.conflicts import check_conflicts
from earl_spark.config.fields import SettingFields, name_of_time
from earl_spark.config.rule import LINEAR, rival_settings
from earl_spark.config.stages import history_of, overridden, with_first_stage
from earl_spark.config.validation import validated


class Settings(SettingFields):
    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Mapping[str, object]) -> dict[str, object]:
        """A cohort names its columns, a time is the outcome, and each entry of `compare` changes `rule`."""
        values = dict(given)
        if given.get("stages"):
            if given.get("cohort") is not None:
                raise ValueError("the settings cohort and stages cannot go together. Give source, with a row a patient")
            values = with_first_stage(given)
        elif given.get("cohort") is not None:
            values = with_cohort_roles(given)
        values = as_two_arms(values)
        if isinstance(values.get("must_treat"), Mapping):
            raise ValueError("the setting must_treat cannot be given by arm. Rule the other arms out in never_treat")
        if values.get("outcome") is None and values.get("time") is not None:
            values["outcome"] = name_of_time(values["time"])
        rule = values.get("rule") or {}
        if values.get("splitting") == "paper" and isinstance(rule, Mapping):
            values["rule"] = rule = {"form": LINEAR, **rule}
        rivals = values.get("compare")
        if isinstance(rule, Mapping) and isinstance(rivals, list | tuple):
            values["compare"] = [rival_settings(rule, rival) if isinstance(rival, dict) else rival for rival in rivals]
        return values

    @field_validator("covariates")
    @classmethod
    def _with_calendar_time(cls, names: tuple[str, ...], validated_so_far: ValidationInfo) -> tuple[str, ...]:
        calendar_time = validated_so_far.data.get("calendar_time")
        return names if calendar_time is None or calendar_time in names else (*names, calendar_time)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_conflicts(self, self.of_stage)
        return self

    def of_stage(self, index: int) -> Settings:
        """The settings of a run that has only this decision, and all that is known by then as covariates."""
        stage = self.stages[index]
        values = overridden(self.given, stage.given) | {"stages": (), "covariates": history_of(self.stages, index)}
        seen = {*history_of(self.stages, index), *(stage.rule_covariates or ()), *self.by, stage.treatment}
        of_others = {name for each in self.stages for name in (*each.covariates, each.treatment)} - seen
        for setting in ("categorical", "trusted"):
            values[setting] = tuple(name for name in getattr(self, setting) if name not in of_others)
        return parse_settings(values)


def parse_settings(values: Mapping[str, object]) -> Settings:
    return validated(Settings, values)
