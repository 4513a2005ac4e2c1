"""Finds covariates that give away the treatment or the outcome, as one measured afterwards does."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from earl_spark.core.association import agreement, others_mean
from earl_spark.core.design import Array
from earl_spark.data.columns import MIN_CELL
from earl_spark.data.encoding import Encoding
from earl_spark.data.records import array, labels, numbers
from earl_spark.errors import refuse

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings

# An AUC of 0.995, or a rank correlation of 0.99, is refused. Real baseline measures rarely pass the second mark.
_CERTAIN, _SUSPECT = 0.99, 0.96
_REMEDIES = {
    "treatment": "Patients with the same value all got the same treatment, so the two cannot be compared",
    "outcome": "A covariate that was measured after the treatment hides its effect",
}


def check_leaks(sample: pa.Table, encoding: Encoding, settings: Settings) -> list[str]:
    """Refuses a certain leak, and returns notes on suspected ones."""
    sample = sample.take(np.argsort(array(sample, "key")))
    targets = {"treatment": encoding.treatments(sample).astype(float), "outcome": encoding.outcomes(sample)}
    problems, notes = [], []
    for role, target in targets.items():
        known = ~np.isnan(target)
        if known.sum() - np.unique(target[known], return_counts=True)[1].max(initial=0) < MIN_CELL:
            continue
        for name in dict.fromkeys([*settings.covariates, *settings.rule_columns, *settings.by]):
            if name not in settings.trusted:
                views = _views(sample, name, encoding, known, target[known])
                strength = max(agreement(view, target[known]) for view in views)
                advice = f"gives away the {role}. {_REMEDIES[role]}. Leave it out, or list it in trusted."
                if strength >= _CERTAIN:
                    problems.append(f"Column {name!r} {advice}")
                elif strength >= _SUSPECT:
                    notes.append(f"Column {name!r} nearly {advice}")
    refuse(problems)
    return notes


def _views(sample: pa.Table, name: str, encoding: Encoding, rows: Array, target: Array) -> Iterator[Array]:
    if name in encoding.roles.categories:
        yield others_mean(labels(sample, name)[0][rows].astype(int), target)
        return
    values = numbers(sample, name)[rows]
    yield values
    if np.isnan(values).any():
        yield np.isnan(values)
