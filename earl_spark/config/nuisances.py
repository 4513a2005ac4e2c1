"""The settings of the two nuisance models: `propensity` and `outcome_model`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from earl_spark.config.arms import ChanceByArm, TextByArm
from earl_spark.config.base import Names, Section
from earl_spark.errors import listing

_GLM_LEARNERS = ("linear", "logistic")
_GLM_SETTINGS = ("terms", "treatment_terms", "penalty")


class Nuisance(Section):
    learner: Any = Field(
        default="auto", description="A built-in name, a scikit-learn estimator, or the import path of its class."
    )
    params: dict[str, object] = Field(default={}, description="The arguments of a learner named by its import path.")
    terms: Names | None = Field(
        default=None, description="For linear and logistic: terms such as age, age:sex and age^2."
    )
    penalty: float = Field(default=0, ge=0, description="For linear and logistic: a ridge on standardized terms.")

    @model_validator(mode="before")
    @classmethod
    def _from_learner(cls, value: object) -> object:
        return value if isinstance(value, Mapping | Nuisance) else {"learner": value}

    @property
    def is_flexible(self) -> bool:
        """Whether the learner is one of the two that are made for claims, and adjust for every label."""
        return self.learner in ("auto", "boosting")

    def check_learner(self, built_in: tuple[str, ...]) -> None:
        is_import_path = isinstance(self.learner, str) and "." in self.learner
        is_estimator = hasattr(self.learner, "get_params")
        if not (is_import_path or is_estimator or self.learner in built_in):
            raise ValueError(f"the learner must be {listing(built_in)} or a scikit-learn estimator")
        if self.params and not is_import_path:
            raise ValueError("params go with a learner that is named by its import path")
        for name in _GLM_SETTINGS:
            if getattr(self, name, None) not in (None, 0) and self.learner not in _GLM_LEARNERS:
                raise ValueError(f"{name} needs a linear or logistic learner. Set learner, or remove {name}")


class Propensity(Nuisance):
    column: TextByArm | None = Field(
        default=None, description="A column that holds the known chance of treatment, or one for each arm."
    )
    constant: ChanceByArm | None = Field(default=None, description="The known chance, as in a trial, or each arm's.")

    @property
    def is_known(self) -> bool:
        return self.column is not None or self.constant is not None

    @property
    def is_flexible(self) -> bool:
        return super().is_flexible and not self.is_known

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        self.check_learner(("auto", "logistic", "boosting"))
        ways = [self.learner != "auto", self.column is not None, self.constant is not None]
        if sum(ways) > 1:
            raise ValueError("give only one of learner, column and constant")
        return self


class OutcomeModel(Nuisance):
    treatment_terms: Names | None = Field(
        default=None, description="For linear and logistic: the terms to multiply by the treatment. By default, terms."
    )

    objective: Literal["fit", "min_variance"] = Field(
        default="fit", description="Whether to predict the outcome best, or to make the weights vary least."
    )

    @model_validator(mode="after")
    def _known_learner(self) -> Self:
        self.check_learner(("auto", "linear", "logistic", "boosting", "none"))
        if self.objective != "fit" and self.learner == "none":
            raise ValueError("objective needs a model to fit. Set learner, or remove objective")
        return self
