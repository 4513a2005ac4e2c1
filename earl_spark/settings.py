"""The settings: one schema for YAML files and Python keywords."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from earl_spark.errors import InputError, listing, refuse, suggest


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
Names = Annotated[tuple[Text, ...], BeforeValidator(_as_list)]
Label = Annotated[bool | int | float | str, BeforeValidator(_as_python)]
Amounts = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(_as_list), Field(min_length=1, max_length=100)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Section)


class Source(Section):
    path: Text | None = None
    table: Text | None = None
    sql: Text | None = None
    format: Text | None = None
    options: dict[str, Label] = {}

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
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
    method: Literal["earl"] = "earl"
    loss: Literal["logistic", "exponential", "hinge", "squared_hinge", "huber_hinge"] = "logistic"
    objective: Literal["centered", "paper"] = "centered"
    lambdas: Amounts | None = None
    shifts: Amounts | None = None
    cv_folds: int = Field(default=5, ge=2, le=20)
    kernel: Literal["linear"] = "linear"
    min_group_rows: int = Field(default=200, ge=20)

    @model_validator(mode="before")
    @classmethod
    def _auto_is_default(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        auto = [key for key in ("lambdas", "shifts") if isinstance(value.get(key), str) and value[key] == "auto"]
        return {**value, **dict.fromkeys(auto)}

    @model_validator(mode="after")
    def _shifts_are_centered(self) -> Self:
        if self.objective == "paper" and any(self.shifts or ()):
            raise ValueError("shifts belong to objective: centered. Remove them, or change the objective")
        return self


class Tracking(Section):
    tracking_uri: Text | None = None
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
    better: Literal["higher", "lower"]
    covariates: Names = Field(min_length=1)
    categorical: Names = ()
    rule_covariates: Names | None = None
    by: Names = ()
    sample_weight: Text | None = None
    missing: Literal["impute", "drop", "error"] = "impute"
    propensity: Propensity = Propensity()
    outcome_model: OutcomeModel = OutcomeModel()
    splitting: Literal["cross_fit", "none"] = "cross_fit"
    folds: int = Field(default=5, ge=2, le=50)
    clip: float = Field(default=0.01, ge=0, lt=0.5)
    rule: RuleSettings = RuleSettings()
    seed: int = Field(default=0, ge=0, lt=2**32)
    engine: Literal["auto", "spark", "local"] = "auto"
    fitting: Literal["auto", "grouped", "summed"] = "auto"
    task_memory_mb: float = Field(default=1024, ge=1)
    scratch: Text | None = None
    mlflow: Annotated[Tracking | None, BeforeValidator(_switch)] = None

    @property
    def sign(self) -> float:
        return 1.0 if self.better == "higher" else -1.0

    @property
    def rule_columns(self) -> tuple[str, ...]:
        return self.covariates if self.rule_covariates is None else self.rule_covariates

    def describe(self) -> dict[str, Any]:
        """The settings as JSON. Reader options are left out, because they may hold passwords."""
        described = self.model_dump(exclude={"source": {"options"}, "mlflow": True})
        for section in ("propensity", "outcome_model"):
            own = described[section]
            own["learner"] = (
                own["learner"] if isinstance(own["learner"], str) else " ".join(repr(own["learner"]).split())
            )
            own["params"] = {key: repr(value) for key, value in own["params"].items()}
        return _lists(described)


def _lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _lists(item) for key, item in value.items()}
    return list(value) if isinstance(value, tuple) else value


def parse_settings(values: Mapping[str, Any]) -> Settings:
    return validated(Settings, values)


def validated(schema: type[S], values: Mapping[str, Any]) -> S:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problems = list(dict.fromkeys(_explain(schema, problem) for problem in error.errors()))
    refuse(problems)
    raise InputError("The settings are not valid.")


def _explain(section: Any, problem: Any) -> str:
    path = []
    for key in problem["loc"]:
        if section is None:
            break
        path.append(str(key))
        known = section.model_fields
        annotation = known[key].annotation if key in known else None
        inner = [kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields")]
        section = inner[0] if inner else None
    name = ".".join(path)
    if problem["type"] == "extra_forbidden":
        hint = suggest(path[-1], known) or f" The settings here are {listing(known, 40)}."
        return f"There is no setting {name!r}.{hint}"
    if problem["type"] == "missing":
        hint = ": 'higher' if a larger outcome is good, 'lower' if it is bad" if name == "better" else ""
        return f"The setting {name!r} is required{hint}."
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"The setting {name!r} is not valid: {message.replace('Tuple', 'the list').replace('tuple', 'list')}."
