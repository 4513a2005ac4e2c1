"""What learning a rule gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar, cast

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
    """A `rule`, as coefficients or as a decision function. One that is an average has `parts`, and no tuning.

    `rehearsals` has, for each tuning fold, the same rule as fitted without that fold too. They let a later step choose
    among rules without the held-out fold having a say. A boosted rule has `rounds`. `unasked` indexes the
    covariates about which a tree could not ask every question.

    Later steps add its `form`, the `price` of a place under a cap, and a pooled subpopulation's `own_share`.
    It `leaves_places` empty if patients who would gain are tied at the cap's cut.
    """

    rule: RuleT
    converged: bool = True
    objective: float | None = None
    tuning: Tuning | None = None
    parts: tuple[Fit[RuleT], ...] = ()
    rehearsals: tuple[RuleT, ...] = ()
    rounds: int | None = None
    unasked: tuple[int, ...] = ()
    form: str | None = None
    price: float | None = None
    own_share: float | None = None
    leaves_places: bool = False

    def mapped(self, convert: Callable[[RuleT], NewRuleT]) -> Fit[NewRuleT]:
        """The same fit, which has no parts, with its rule and its rehearsals in another shape."""
        fit = cast(Fit[NewRuleT], self)
        return replace(fit, rule=convert(self.rule), rehearsals=tuple(map(convert, self.rehearsals)))


Fits = dict[tuple[int, int], Fit[RuleT]]
"""By fit key and held-out fold."""
