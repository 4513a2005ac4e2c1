"""The settings: one schema for YAML files and Python keywords."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from earl_spark.config.validation import validated
from earl_spark.errors import listing

TABLE = "table:"
"""Marks a catalog table where a path is expected."""


def _as_list(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return [value]
    return value.tolist() if hasattr(value, "tolist") else value


def _as_text(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


Text = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Names = Annotated[tuple[Text, ...], BeforeValidator(_as_list), Field(max_length=20_000)]
Label = Annotated[bool | int | float | str, BeforeValidator(_as_python)]
Amounts = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(_as_list), Field(min_length=1, max_length=100)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Source(Section):
    path: Text | None = None
    table: Text | None = None
    sql: Text | None = None
    format: Text | None = None
    options: dict[str, Label] = {}

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        if isinstance(value, str) and value.startswith(TABLE):
            return {"table": value.removeprefix(TABLE)}
        return {"path": value} if isinstance(value, str | os.PathLike) else value

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(place is not None for place in (self.path, self.table, self.sql)) != 1:
            raise ValueError("give exactly one of path, table and sql")
        return self


class Nuisance(Section):
    """`learner` is a built-in name, an estimator, or the import path of an estimator class with `params`."""

    learner: Any = "auto"
    params: dict[str, Any] = {}
    terms: Names | None = None
    penalty: float = Field(default=0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_learner(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | Nuisance) else {"learner": value}

    def check_learner(self, names: tuple[str, ...]) -> None:
        imported = isinstance(self.learner, str) and "." in self.learner
        if not (imported or hasattr(self.learner, "get_params") or self.learner in names):
            raise ValueError(f"the learner must be {listing(names)} or a scikit-learn estimator")
        if self.params and not imported:
            raise ValueError("params go with a learner that is named by its import path")
        given = [key for key in ("terms", "treatment_terms", "penalty") if getattr(self, key, None) not in (None, 0)]
        if given and self.learner not in ("linear", "logistic"):
            raise ValueError(f"{given[0]} needs a linear or logistic learner. Set learner, or remove {given[0]}")


class Propensity(Nuisance):
    column: Text | None = None
    constant: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        self.check_learner(("auto", "logistic", "boosting"))
        if (self.learner != "auto") + (self.column is not None) + (self.constant is not None) > 1:
            raise ValueError("give only one of learner, column and constant")
        return self


class OutcomeModel(Nuisance):
    treatment_terms: Names | None = None

    @model_validator(mode="after")
    def _known_learner(self) -> Self:
        self.check_learner(("auto", "linear", "logistic", "boosting", "none"))
        return self


class RuleSettings(Section):
    method: Literal["earl", "owl", "q_learning", "value_search"] = "earl"
    loss: Literal["logistic", "exponential", "hinge", "squared_hinge", "huber_hinge"] = "logistic"
    objective: Literal["centered", "paper"] = "centered"
    lambdas: Amounts | None = None
    shifts: Amounts | None = None
    cv_folds: int = Field(default=5, ge=2, le=20)
    kernel: Literal["linear", "polynomial", "radial"] = "linear"
    kernel_parameters: Amounts | None = None
    max_share: float | None = Field(default=None, gt=0, le=1)
    l1_ratio: float = Field(default=0, ge=0, le=1)
    max_terms: int | None = Field(default=None, ge=1, le=100)
    permutations: int = Field(default=0, ge=0, le=100_000)
    min_group_rows: int = Field(default=200, ge=20)

    @model_validator(mode="before")
    @classmethod
    def _auto_is_default(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        grids = ("lambdas", "shifts", "kernel_parameters")
        auto = [key for key in grids if isinstance(value.get(key), str) and value[key] == "auto"]
        return {"loss": "hinge" if value.get("method") == "owl" else "logistic", **value, **dict.fromkeys(auto)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        asked = [key for key in ("l1_ratio", "max_terms", "permutations") if getattr(self, key)]
        if not self.relaxed and (asked or self.kernel != "linear"):
            raise ValueError(f"{[*asked, 'kernel'][0]} needs method earl or owl. Remove it, or change the method")
        if asked and self.kernel != "linear":
            raise ValueError(f"{asked[0]} needs kernel: linear. Remove one of them")
        allowed = {"linear": False, "polynomial": {*(self.kernel_parameters or ())} <= {2, 3, 4, 5}}
        if self.kernel_parameters and not allowed.get(self.kernel, min(self.kernel_parameters) > 0):
            raise ValueError(
                "kernel_parameters are degrees from 2 to 5 of a polynomial kernel, or a radial one's γ > 0"
            )
        if self.objective == "paper" and any(self.shifts or ()):
            raise ValueError("shifts belong to objective: centered. Remove them, or change the objective")
        return self

    @property
    def relaxed(self) -> bool:
        """Whether the rule minimizes a penalized surrogate risk."""
        return self.method in ("earl", "owl")

    @property
    def unshortened(self) -> RuleSettings | None:
        """For a short rule, the settings of the full one."""
        full = {"l1_ratio": 0.0, "max_terms": None, "lambdas": None if self.l1_ratio else self.lambdas}
        return self.model_copy(update=full) if self.l1_ratio or self.max_terms else None


class Gates(Section):
    """What a challenger must pass to become the champion."""

    min_gain: float = 0
    max_poor_overlap: float = Field(default=0.2, ge=0, le=1)
    min_rows: int = Field(default=500, ge=0)
    max_changed: float = Field(default=0.5, ge=0, le=1)


class Tracking(Section):
    tracking_uri: Text | None = None
    registry_uri: Text | None = None
    experiment: Text | None = None
    run_name: Text | None = None
    registered_model: Text | None = None


def _switch(value: Any) -> Any:
    """`mlflow: true` is tracking with the defaults, and `mlflow: false` none."""
    word = str(value).casefold() if isinstance(value, bool | str) else ""
    return {} if word in ("true", "yes", "on") else None if word in ("false", "no", "off") else value


class ScoringSettings(Section):
    source: Source
    engine: Literal["auto", "spark", "local"] = "auto"
    mlflow: Tracking | None = None


class Settings(Section):
    source: Source | None = None
    filter: Text | None = None
    output: Text | None = None
    id: Text | None = None
    treatment: Text
    treated: Label | None = None
    outcome: Text
    outcome_label: Label | None = None
    missing_outcome: Literal["error", "reweight"] = "error"
    time: Text | None = None
    event: Text | None = None
    horizon: float | None = Field(default=None, gt=0)
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean"
    better: Literal["higher", "lower"]
    covariates: Names = Field(min_length=1)
    categorical: Names = ()
    rule_covariates: Names | None = None
    trusted: Names = ()
    by: Names = ()
    treatment_cost: Annotated[float | str, Field(union_mode="left_to_right")] = 0.0
    must_treat: Text | None = None
    never_treat: Text | None = None
    keep_usual_below: float | None = Field(default=None, gt=0, lt=0.5)
    sample_weight: Text | None = None
    missing: Literal["impute", "drop", "error"] = "impute"
    propensity: Propensity = Propensity()
    outcome_model: OutcomeModel = OutcomeModel()
    splitting: Literal["cross_fit", "paper", "none"] = "cross_fit"
    folds: int = Field(default=5, ge=2, le=50)
    clip: float = Field(default=0.01, ge=0, lt=0.5)
    rule: RuleSettings = RuleSettings()
    compare: tuple[RuleSettings, ...] = Field(default=(), max_length=20)
    retrain: Gates = Gates()
    seed: int = Field(default=0, ge=0, lt=2**32)
    engine: Literal["auto", "spark", "local"] = "auto"
    fitting: Literal["auto", "grouped", "summed"] = "auto"
    task_memory_mb: float = Field(default=1024, ge=1)
    scratch: Text | None = None
    weights_table: Text | None = None
    mlflow: Annotated[Tracking | None, BeforeValidator(_switch)] = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, values: Any) -> Any:
        """A time is the outcome, and each entry of `compare` changes `rule`."""
        values = dict(values)
        if values.get("outcome") is None and values.get("time") is not None:
            values["outcome"] = values["time"]
        rule, rivals = values.get("rule") or {}, values.get("compare")
        if isinstance(rule, Mapping) and isinstance(rivals, list | tuple):
            values["compare"] = [shared_with(rule, own) | own if isinstance(own, dict) else own for own in rivals]
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        timed = [self.time, self.event, self.horizon]
        if any(timed) and not all(timed):
            raise ValueError("the settings time, event and horizon go together. Give all three")
        if self.time and (
            self.outcome != self.time or self.outcome_label is not None or self.missing_outcome != "error"
        ):
            raise ValueError("with time, event and horizon, leave out outcome, outcome_label and missing_outcome")
        if self.measure == "event_free" and not self.time:
            raise ValueError("the setting measure needs time, event and horizon")
        if any(own.cv_folds != self.rule.cv_folds for own in self.compare):
            raise ValueError("the methods in compare share their folds. Set cv_folds in rule alone")
        if self.weights_table and (not self.output or self.engine == "local"):
            raise ValueError("the setting weights_table needs output, and an engine other than local")
        return self

    @property
    def sign(self) -> float:
        return 1.0 if self.better == "higher" else -1.0

    @property
    def rule_columns(self) -> tuple[str, ...]:
        return self.covariates if self.rule_covariates is None else self.rule_covariates

    def describe(self) -> dict[str, Any]:
        """The settings as JSON. Reader options are left out, because they may hold passwords."""
        described = self.model_dump(exclude={"source": {"options"}, "mlflow": True})
        for holder, key in ((described, "filter"), (described["source"] or {}, "sql")):
            if self.id and self.id.casefold() in (holder.get(key) or "").casefold():
                # SQL that names the id may list patients.
                holder[key] = re.sub(r"""'(\\.|[^'])*'|"(\\.|[^"])*"|\b\d+\b""", "?", holder[key])
        for section in ("propensity", "outcome_model"):
            own = described[section]
            own["learner"] = (
                own["learner"] if isinstance(own["learner"], str) else " ".join(repr(own["learner"]).split())
            )
            own["params"] = {key: repr(value) for key, value in own["params"].items()}
        return _lists(described)


def shared_with(rule: Mapping[str, Any], rival: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of `rule` that carry over to a method that it is compared with."""
    if rival.get("method") in ("q_learning", "value_search"):
        return {key: rule[key] for key in ("cv_folds", "max_share", "min_group_rows") if key in rule}
    return {key: value for key, value in rule.items() if key not in ("method", "loss")}


def _lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _lists(item) for key, item in value.items()}
    return list(map(_lists, value)) if isinstance(value, tuple) else value


def parse_settings(values: Mapping[str, Any]) -> Settings:
    return validated(Settings, values)
