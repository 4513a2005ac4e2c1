"""What each row carries back from the later stages: its outcome, had it been treated by each policy from there on.

There are P policies. The first L are rules, of which the first is the run's own. The others are fixed sequences.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array
from earl_spark.data.encoding import Patients
from earl_spark.data.records import array, with_column
from earl_spark.steps.stages.records import faces, stage_view

Arms = tuple[int, ...]
"""A fixed sequence: an arm for each stage, from some stage on."""

# Each way to go on from the second stage needs an outcome model of its own in the first.
MOST_CONTINUATIONS = 16


@dataclass(frozen=True)
class Carried(Columns):
    """`scores` (n, P) are held out, and `weights` (n, P) tell how far each moves with the row's own outcome.

    Of the rules, it also has the `delivered` versions' scores and, as one number, their `arms`, both (n, L). So it has
    of the arms `received`. Q-learning fits its own `targets` (n, L). The row's outcome net of costs is `observed`, and
    `unweighted` before those who were lost were corrected for. For a 0/1 outcome, `noise` is the variance that the
    last stage faced implies. By stage, (n, stages), `follows` is that stage's part of the first rule's weight, and
    `chances` the propensity of the arm received.
    """

    scores: Array
    weights: Array
    delivered: Array
    arms: Array
    received: Array
    targets: Array | None
    observed: Array
    unweighted: Array
    noise: Array
    follows: Array
    chances: Array

    @staticmethod
    def of(outcome: Array, rules: int, stages: int, has_targets: bool) -> Carried:
        """After the last stage, where every policy has the row's own outcome."""
        size = len(outcome)
        by_rule = np.repeat(outcome[:, None], rules, axis=1)
        return Carried(
            scores=np.column_stack([by_rule, outcome]),
            weights=np.ones((size, rules + 1), np.float32),
            delivered=by_rule,
            arms=np.zeros((size, rules), np.int32),
            received=np.zeros(size, np.int32),
            targets=by_rule if has_targets else None,
            observed=outcome,
            unweighted=np.nan_to_num(outcome),
            noise=np.full(size, np.nan, np.float32),
            follows=np.ones((size, stages), np.float32),
            chances=np.full((size, stages), np.nan, np.float32),
        )

    @property
    def rule_count(self) -> int:
        return self.delivered.shape[1]

    def with_rows(self, rows: Array, others: Carried) -> Carried:
        """With `others` in place of the rows at these indices."""
        columns = {name: column.copy() for name, column in vars(self).items() if column is not None}
        for name, column in columns.items():
            column[rows] = getattr(others, name)
        return replace(self, **columns)


@dataclass(frozen=True)
class StagedBlock:
    records: pa.Table
    carried: Carried

    def facing(self, index: int, policy: int = 0, of_targets: bool = False) -> pa.Table:
        """The records of the stage at this index, whose outcome is this policy's. `policy_response` gives another's."""
        carried, is_facing = self.carried, faces(self.records, index)
        view = stage_view(self.records, index)
        for each, scores in enumerate(carried.scores.T):
            view = view.append_column(_column(each), pa.array(scores[is_facing]))
        outcomes = carried.targets if of_targets and carried.targets is not None else carried.scores
        return with_column(view, "completed", outcomes[is_facing, policy])


def policy_response(records: pa.Table, _: Patients, policy: int) -> Array:
    return array(records, _column(policy))


def _column(policy: int) -> str:
    return f"score of {policy}"


def fixed_sequences(listed_arms: Sequence[Sequence[int]]) -> list[Arms]:
    """All of them. Where there are too many, each first arm goes on with every stage's first arm, or second, ..."""
    first, *later = listed_arms
    continuations = list(product(*later))
    if prod(map(len, later)) > MOST_CONTINUATIONS:
        positions = range(max(map(len, later)))
        continuations = [tuple(arms[min(position, len(arms) - 1)] for arms in later) for position in positions]
    return [(arm, *continuation) for arm in first for continuation in continuations]


def from_stage(sequences: Sequence[Arms], index: int) -> list[Arms]:
    """The distinct ways in which they go on from the stage at this index."""
    return list(dict.fromkeys(sequence[index:] for sequence in sequences))
