"""A rule that exists before the cohort is read: a guideline, a saved rule, or the champion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw, assign_folds
from earl_spark.core.policy.tuning import cell_count
from earl_spark.data.columns import counted
from earl_spark.engines.base import Request
from earl_spark.rules.rule import Rule
from earl_spark.rules.scoring import score_columns, scoring_request, surprise_notes


@dataclass(frozen=True)
class Incumbent:
    """`fold_rules[k]` was fitted like `rule`, but without the ids that hash to fold k under `seed` and `draw`."""

    rule: Rule
    fold_rules: tuple[Rule, ...] = ()
    seed: int = 0
    draw: Draw = Draw.FOLD

    @property
    def request(self) -> Request:
        request = scoring_request(self.rule)
        for fold, rule in enumerate(self.fold_rules):
            own = scoring_request(rule)
            request |= Request({f"the rule of fold {fold}": own.names}, own.as_text, own.as_numbers)
        return request

    def decide(self, table: pa.Table, cluster: Array) -> tuple[Array, Array]:
        """Two bits for each row, which `choice_of` reads, and the scoring's surprises."""
        scores = score_columns(self.rule, {name: table[name] for name in self.rule.columns}, len(table))
        held_out, folds = scores.treats.copy(), len(self.fold_rules)
        if folds:
            fold = assign_folds(cluster, cell_count(folds), self.seed, self.draw) * folds // cell_count(folds)
            for own, rows in positions(fold):
                rule = self.fold_rules[own]
                held_out[rows] = score_columns(rule, {n: table[n].take(rows) for n in rule.columns}, len(rows)).treats
        return (held_out + 2 * scores.treats).astype(np.int8), scores.surprises

    def notes(self, surprises: Array) -> list[str]:
        return [f"For the existing rule: {note}" for note in surprise_notes(self.rule, surprises, counted)]


def choice_of(given: Array) -> Array:
    return np.stack([given & 1, given & 2]) > 0
