"""The settings of the rule: `rule`, and each entry of `compare`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from earl_spark.config.base import Amounts, Section, Text

RISK, LINEAR, TREE, BOOSTED, AUTO = "risk", "linear", "tree", "boosted", "auto"
LossName = Literal["logistic", "exponential", "hinge", "squared_hinge", "huber_hinge"]
POLYNOMIAL_DEGREES = frozenset({2, 3, 4, 5})
TUNED = ("lambdas", "shifts", "kernel_parameters")
# These work on a rule's coefficients, so they need a linear EARL or OWL rule.
_ON_COEFFICIENTS = ("l1_ratio", "max_terms", "permutations")
_LINEAR_ONLY = (*_ON_COEFFICIENTS, "kernel", "kernel_parameters")
# Without a `form`, any of these asks for a linear rule.
_IMPLYING_LINEAR = (*_LINEAR_ONLY, "lambdas", "shifts", "objective", "method", "loss")
# These are described only where they are not the default, so that the fingerprints of earlier retrainings still match.
_NEWER = ("max_depth", "min_leaf_rows", "pooling")


class RuleSettings(Section):
    form: Text = Field(default=AUTO, description="auto to choose, or risk, linear (with the kernels), tree or boosted.")
    max_depth: int = Field(default=2, ge=1, le=3, description="The most questions that a tree asks of a patient.")
    min_leaf_rows: int = Field(default=20, ge=11, description="The fewest patients in a leaf of any tree.")
    method: Literal["earl", "owl", "q_learning", "value_search"] = Field(
        default="earl", description="EARL, or one of the methods that its paper compares it with."
    )
    loss: LossName = Field(default="logistic", description="The surrogate loss. OWL's default is hinge.")
    objective: Literal["centered", "paper"] = Field(
        default="centered", description="Costs from the estimated effect, or from both AIPW scores as in the paper."
    )
    lambdas: Amounts | None = Field(default=None, description="The penalties to tune over, as in λ‖f‖².")
    shifts: Amounts | None = Field(default=None, description="The shifts s of the centered objective to tune over.")
    cv_folds: int = Field(default=5, ge=2, le=20, description="Folds for tuning and for the held-out value.")
    kernel: Literal["linear", "polynomial", "radial"] = Field(default="linear", description="Lets the score curve.")
    kernel_parameters: Amounts | None = Field(default=None, description="The degrees, or values of γ, to tune over.")
    max_share: float | None = Field(default=None, gt=0, le=1, description="Treat at most this share.")
    l1_ratio: float = Field(default=0, ge=0, le=1, description="0 is the ridge, 1 the lasso, between the elastic net.")
    max_terms: int | None = Field(default=None, ge=1, le=100, description="The most terms that the rule may have.")
    permutations: int = Field(default=0, ge=0, le=100_000, description="Permutations for each coefficient's p-value.")
    min_group_rows: int = Field(
        default=200, ge=20, description="A smaller subpopulation gets the whole population's rule."
    )
    pooling: Literal["auto", "none"] = Field(
        default="auto", description="Whether a subpopulation's rule is shrunk toward the whole population's."
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, value: object) -> object:
        """The default loss follows the method and the default form the settings, and `auto` stands for a default."""
        if not isinstance(value, Mapping):
            return value
        filled = dict(value)
        filled.setdefault("loss", "hinge" if filled.get("method") == "owl" else "logistic")
        for name in TUNED:
            if isinstance(filled.get(name), str) and filled[name] == "auto":
                filled[name] = None
        if any(_is_set(name, filled.get(name)) for name in _IMPLYING_LINEAR):
            filled.setdefault("form", LINEAR)
        return filled

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        on_coefficients = [name for name in _ON_COEFFICIENTS if getattr(self, name)]
        has_kernel = self.kernel != "linear"
        special = [*on_coefficients, "kernel"] if has_kernel else on_coefficients
        if special and not self.relaxed:
            raise ValueError(f"{special[0]} needs method earl or owl. Remove it, or change the method")
        if special and self.form != LINEAR:
            raise ValueError(f"{special[0]} needs form: linear. Remove one of them")
        if not self.relaxed and self.form != LINEAR:
            raise ValueError(f"method: {self.method} needs form: linear. Remove one of them")
        if on_coefficients and has_kernel:
            raise ValueError(f"{on_coefficients[0]} needs kernel: linear. Remove one of them")
        if self.kernel_parameters and not self._kernel_takes(self.kernel_parameters):
            raise ValueError(
                "kernel_parameters are degrees from 2 to 5 of a polynomial kernel, or a radial one's γ > 0"
            )
        if self.objective == "paper" and any(self.shifts or ()):
            raise ValueError("shifts belong to objective: centered. Remove them, or change the objective")
        return self

    def _kernel_takes(self, parameters: tuple[float, ...]) -> bool:
        if self.kernel == "polynomial":
            return set(parameters) <= POLYNOMIAL_DEGREES
        return self.kernel == "radial" and min(parameters) > 0

    @property
    def relaxed(self) -> bool:
        """Whether the rule minimizes a penalized surrogate risk."""
        return self.method in ("earl", "owl")

    @property
    def adaptive(self) -> bool:
        """Whether EARL may go beyond the stated objective: learn penalties, and emphasize rows with overlap."""
        return self.method == "earl" and self.objective == "centered" and self.lambdas is None

    @property
    def pools(self) -> bool:
        return self.adaptive and self.pooling == "auto"

    @property
    def short(self) -> bool:
        """Whether the rule is to leave terms out."""
        return bool(self.l1_ratio or self.max_terms)

    def unshortened(self) -> RuleSettings:
        """The settings of the rule with every term. A lasso's penalties do not suit it."""
        lambdas = None if self.l1_ratio else self.lambdas
        return self.model_copy(update={"l1_ratio": 0.0, "max_terms": None, "lambdas": lambdas})

    @property
    def undescribed(self) -> set[str]:
        return {name for name in _NEWER if getattr(self, name) == RuleSettings.model_fields[name].default}

    def describe(self) -> dict[str, object]:
        """The settings as JSON."""
        return self.model_dump(mode="json", exclude=self.undescribed)


def _is_set(name: str, value: object) -> bool:
    """Whether a setting that was given, and is not yet validated, differs from its default."""
    default = RuleSettings.model_fields[name].default
    return value is not None and (default is None or str(value) not in (str(default), f"{default}.0"))


def rival_settings(rule: Mapping[str, object], changes: Mapping[str, object]) -> dict[str, object]:
    """An entry of `compare`, with those settings of `rule` that carry over to its method and form."""
    if changes.get("method") in ("q_learning", "value_search"):
        carried = {name: rule[name] for name in ("cv_folds", "max_share", "min_group_rows") if name in rule}
    else:
        carried = {name: value for name, value in rule.items() if name not in ("method", "loss")}
    if changes.get("form", LINEAR) != LINEAR:
        carried = {name: value for name, value in carried.items() if name not in _LINEAR_ONLY}
    elif any(name in changes for name in _LINEAR_ONLY):
        carried.pop("form", None)
    if "loss" in changes:
        carried.setdefault("form", LINEAR)
    return carried | dict(changes)
