"""A rule that exists before the cohort is read: a guideline, a saved rule, or the champion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED, best_arms
from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.data.counts import counted
from earl_spark.data.encoding import Encoding
from earl_spark.data.labels import LabelValue, caseless, spell
from earl_spark.data.records import array, with_column
from earl_spark.data.request import Request
from earl_spark.data.stages import when_of
from earl_spark.errors import InputError, Problem, listing
from earl_spark.rules.columns import Surprises, scoring_request, surprise_warnings
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.scoring import Scores, score_columns

# The columns of the records that hold the incumbent's arms.
HELD_OUT_COLUMN = "incumbent_held_out"
DELIVERED_COLUMN = "incumbent_delivered"


@dataclass(frozen=True)
class Incumbent:
    """`fold_rules[k]` was fitted like `rule`, but without the ids that hash to fold k under `seed` and `draw`."""

    rule: RuleDefinition
    fold_rules: tuple[RuleDefinition, ...] = ()
    seed: int = 0
    draw: Draw = Draw.FOLD

    @property
    def request(self) -> Request:
        request = scoring_request(self.rule)
        for fold, rule in enumerate(self.fold_rules):
            request = request.joined(replace(scoring_request(rule), columns={f"the rule of fold {fold}": rule.columns}))
        return request

    def by_stage(self, settings: Settings) -> list[Incumbent]:
        """Each is for those who face that decision today. Refuses a rule for other decisions."""
        check_stages(self.rule, settings)

        def of_today(rule: RuleDefinition, index: int) -> RuleDefinition:
            return replace(rule.stages[index], when=when_of(settings.stages[index]))

        return [
            replace(
                self, rule=of_today(self.rule, at), fold_rules=tuple(of_today(each, at) for each in self.fold_rules)
            )
            for at in range(len(settings.stages))
        ]

    def mark(self, records: pa.Table, table: pa.Table, allowed: Array | None = None) -> tuple[pa.Table, Surprises]:
        """The `records` of this `table`, with the arms that the rule gives them. Of several, one `allowed` today."""
        delivered = _score(self.rule, table, allowed)
        held_out = delivered.arm.copy()
        if self.fold_rules:
            folds = TuningFolds(len(self.fold_rules), self.seed, self.draw)
            for fold, rows in rows_by_value(folds.held_out_fold_of(folds.assign(array(records, "cluster")))):
                of_rows = None if allowed is None else allowed[rows]
                held_out[rows] = _score(self.fold_rules[fold], table.take(rows), of_rows).arm
        records = with_column(records, HELD_OUT_COLUMN, held_out)
        return with_column(records, DELIVERED_COLUMN, delivered.arm), delivered.surprises


def _score(rule: RuleDefinition, table: pa.Table, allowed: Array | None) -> Scores:
    """A row that the rule's own conditions leave no arm gets the best of those that are allowed today."""
    scores = score_columns(rule, {name: table[name] for name in rule.columns}, len(table))
    if not rule.has_several_arms:
        return scores
    today = np.ones((len(table), len(rule.arms)), bool) if allowed is None else allowed
    both = today if scores.rows.allowed is None else today & scores.rows.allowed
    return replace(scores, arm=best_arms(scores.scores, np.where(both.any(axis=1, keepdims=True), both, today)))


def check_stages(rule: RuleDefinition, settings: Settings) -> None:
    if len(rule.stages) != (stages := len(settings.stages) or 1):
        raise InputError(
            f"The number of stages is {len(rule.stages)} in the existing rule, and {stages} in the settings. Give the "
            "same stages or, to retrain with others, start a new registered_model.",
            code="conflicting_settings",
        )


def check_labels(rule: RuleDefinition, encoding: Encoding) -> None:
    """Refuses a rule that names the arms otherwise than the cohort does."""
    kind = encoding.roles.kinds[encoding.roles.treatment]
    of_rule = [caseless(spell(label, kind)) for label in rule.arms]
    of_cohort = [caseless(spell(label, kind)) for label in encoding.arm_labels]
    if of_rule != of_cohort:
        raise InputError(
            f"The existing rule gives {_in_words(rule.arms)}, but here the arms are {_in_words(encoding.arm_labels)}. "
            f"Correct the setting {'arms' if rule.has_several_arms else 'treated'}, or recode the treatment.",
            code="unknown_label",
            column=encoding.roles.treatment,
        )


def _in_words(arms: Sequence[LabelValue]) -> str:
    return f"{arms[TREATED]!r} or else {arms[CONTROL]!r}" if len(arms) == 2 else listing(arms, len(arms))


def incumbent_warnings(surprises: Surprises) -> list[Problem]:
    return [
        replace(warning, message=f"For the existing rule: {warning.message}")
        for warning in surprise_warnings(surprises, counted)
    ]
