"""What a rule form is: a decision function, and a learner that makes one.

A new form subclasses both in one file, and has an entry in `registry.FORMS`. It then works with `by`, costs, caps and
eligibility, on both engines, and in rule.json, SQL and MLflow. tests/rules/test_toy_form.py has a small one.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from earl_spark.config.rule import RuleSettings
from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.core.policy.branching.search import Tree
from earl_spark.core.policy.contributions import Attribution
from earl_spark.core.policy.fits import Fits
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.policy.importance import Swaps
from earl_spark.core.policy.pooling import Blend
from earl_spark.core.solvers.rows import CostBlock, Passes
from earl_spark.data.features import Feature
from earl_spark.rules.expression import Expression, nodes
from earl_spark.rules.words import Vocabulary


class StoredPart(BaseModel):
    """Base of the schemas of rule.json."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Description:
    """For people to read, outside the lake too: `coefficients` by term, or else sentences and perhaps a `tree`.

    That of a rule for several arms has those `by_arm`. A score may be 0 or more just where `treats_where` says.
    """

    coefficients: dict[str, float] | None = None
    in_words: list[str] | None = None
    tree: Tree | None = None
    by_arm: list[Description] | None = None
    treats_where: str | None = None


class DecisionFunction(Protocol):
    """A score. Where it is 0 or more, the rule treats. It is immutable, and equal to its copy from JSON.

    A learner's function reads the standardized design. `in_own_units` gives the one that is saved, which reads the
    terms as the user's table holds them. In both, column 0 is the intercept.
    """

    form: ClassVar[str]

    @abstractmethod
    def scores(self, x: Design) -> Array:
        """(n,)."""

    @abstractmethod
    def expression(self) -> Expression:
        """The same score, for Spark and SQL."""

    @abstractmethod
    def describe(self, vocabulary: Vocabulary) -> Description: ...

    @abstractmethod
    def in_own_units(self, scaling: Scaling) -> Self: ...

    @abstractmethod
    def rescaled(self, slope: float, offset: float) -> Self:
        """slope × score + offset. A cap on the share treated moves the score by this."""

    @abstractmethod
    def to_json(self) -> dict[str, object]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, content: Mapping[str, Any], width: int) -> Self:
        """For `width` terms, with the intercept. Raises ValueError, KeyError or TypeError if the content is damaged."""

    @classmethod
    def scores_together(cls, functions: Sequence[Self], x: Design) -> Array:
        """(m, n), for functions of one learner. A form can do better than one at a time."""
        return np.stack([function.scores(x) for function in functions])

    @property
    def parts(self) -> tuple[DecisionFunction, ...]:
        """Itself, unless it is a ByArm."""
        return (self,)

    def swings(self, swaps: Swaps) -> Array:
        """(covariates,), of a learner's function. A form can do better than scoring all the rows for each."""
        return swaps.swings(self.scores)

    def contributions(self, attribution: Attribution) -> Array:
        """(n, parts), of a saved function. A form can do better than scoring all the rows for each."""
        return attribution.of_any(self.scores)

    @property
    def flat_score(self) -> float | None:
        """The score, if it is known to be about the same for everyone."""
        return None

    @property
    def size(self) -> int:
        """About how many terms its SQL has."""
        return sum(1 for _ in nodes(self.expression()))


def scores_of_all(functions: Sequence[DecisionFunction], x: Design) -> Array:
    """(m, n). Functions of one type must be of one learner."""
    types = dict.fromkeys(type(function) for function in functions)
    if len(types) == 1:
        return type(functions[0]).scores_together(functions, x)
    scores = np.empty((len(functions), len(x)))
    for kind in types:
        indices = [index for index, function in enumerate(functions) if type(function) is kind]
        scores[indices] = kind.scores_together([functions[index] for index in indices], x)
    return scores


def room_for_scores(count: int, like: DecisionFunction, rows: int) -> Array:
    """An empty array for the scores of so many functions: (m, n), or with several arms (m, K, n)."""
    parts = len(like.parts)
    return np.empty((count, rows) if parts == 1 else (count, parts, rows))


class RuleLearner(Protocol):
    """Makes decision functions from costs. It is pickled and sent to the workers.

    If it looks at the rows only through `Passes.total`, it works on a table of any size.
    """

    @abstractmethod
    def learn(self, rows: Passes, held_out_folds: Sequence[int], surveyed: Any = None) -> Fits[DecisionFunction]:
        """A fit for each fit key in the rows and each of these folds, made without that fold's rows.

        `surveyed` is the sum of `survey` over all blocks, or None where the rows are all in memory.
        """

    def survey(self, block: CostBlock) -> object:
        """Sums that `learn` needs first. They are taken in the pass that draws its sample, which saves one."""
        return None

    @property
    def extra_width(self) -> int:
        """How many numbers it adds to each row while it learns."""
        return 0

    @property
    def in_memory_only(self) -> bool:
        """Whether it needs all the rows in `Passes.in_memory`."""
        return False

    @property
    def has_large_sums(self) -> bool:
        """Whether its passes give large dicts, which are then added up key by key."""
        return False

    @property
    def needs_prognosis(self) -> bool:
        """Whether it reads the rows' `prognosis`."""
        return False

    @property
    def ranks_by_benefit(self) -> bool:
        """Whether its score is the benefit, in the outcome's units. A cap then only cuts it, and needs no pilot."""
        return False

    def pilot(self) -> RuleLearner:
        """A learner whose score ranks patients by their benefit, to estimate what a place under a cap is worth."""
        return self

    def keeping_to(self, max_shares: Array) -> RuleLearner | None:
        """A learner whose rules treat at most these shares, by fit key. Without one, a cap cuts the score."""
        return None

    def blended(self, whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> DecisionFunction:
        """A subpopulation's function, from the whole population's and its own. It needs fits with rehearsals."""
        return apart if blend.apart_is_better else whole

    def tidy(
        self, features: tuple[Feature, ...], functions: list[DecisionFunction]
    ) -> tuple[tuple[Feature, ...], list[DecisionFunction]]:
        """Leaves out of a finished rule what none of its functions uses. They are in their own units."""
        return features, functions


@dataclass(frozen=True)
class LearningTask:
    """What is known of the cohort before any rule is learned."""

    settings: RuleSettings
    folds: TuningFolds
    features: tuple[Feature, ...]
    scaling: Scaling
    rows: int
    subpopulations: int
    seed: int
    risk_scale: ResponseScale
    has_costs: bool
    arms: int = 2


@dataclass(frozen=True)
class Form:
    """`make_learner` raises InputError for a task that is past the form's limits.

    A learner that `takes_arms` learns a rule for several at once. Any other's score must estimate Δ to serve them.
    """

    function: type[DecisionFunction]
    make_learner: Callable[[LearningTask], RuleLearner]
    takes_arms: bool = False
