"""What learning a rule gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from earl_spark.core.design import Array

RuleT = TypeVar("RuleT")
NewRuleT = TypeVar("NewRuleT")


@dataclass(frozen=True)
class Tuning:
    """Each candidate's penalized risk, and its cross-validated gain over treating nobody. `choice` is an index.

    A row of `candidates` is λ, s and, with a kernel, its parameter.
    """

    candidates: Array
    risks: Array
    gains: Array
    choice: int


@dataclass(frozen=True)
class Fit(Generic[RuleT]):
    """A `rule`, as coefficients or as a decision function. One that is an average has `parts`, and no tuning."""

    rule: RuleT
    converged: bool = True
    objective: float | None = None
    tuning: Tuning | None = None
    parts: tuple[Fit[RuleT], ...] = ()

    def with_rule(self, rule: NewRuleT) -> Fit[NewRuleT]:
        """The same fit, which has no parts, with its rule in another shape."""
        return Fit(rule, self.converged, self.objective, self.tuning)


Fits = dict[tuple[int, int], Fit[RuleT]]
"""By fit key and held-out fold."""
