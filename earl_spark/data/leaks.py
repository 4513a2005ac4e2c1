"""Finds covariates that give away the treatment or the outcome, as one measured afterwards does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import singled_out
from earl_spark.core.association import agreement, others_mean
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.screening import screen
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import Codes
from earl_spark.data.records import array, code_lists, labels, numbers
from earl_spark.data.roles import Roles, distinct
from earl_spark.errors import Problem, refuse

# An AUC of 0.995, or a rank correlation of 0.99, is refused. Real baseline measures rarely pass the second mark.
_CERTAIN, _SUSPECT = 0.99, 0.96
_HARMS = {
    "treatment": "Patients with the same value all got the same treatment, so the two cannot be compared",
    "outcome": "A covariate that was measured after the treatment hides its effect",
}


def check_leaks(sample: pa.Table, encoding: Encoding, settings: Settings) -> list[Problem]:
    """Refuses a certain leak in this sample of records, and returns warnings of suspected ones."""
    sample = sample.take(np.argsort(array(sample, "key")))
    arm = encoding.arms(sample)
    responses = [("treatment", 1.0 * (arm == each)) for each in singled_out(encoding.arm_count)]
    responses.append(("outcome", encoding.outcomes(sample)))
    columns = distinct(*settings.covariates, *settings.rule_columns, *settings.by)
    untrusted = [name for name in columns if name not in settings.trusted]
    certain, suspected = [], []
    for role, response in responses:
        is_known = ~np.isnan(response)
        known = response[is_known]
        if _rows_off_the_mode(known) < MIN_REPORTABLE_COUNT:
            continue
        advice = f"gives away the {role}. {_HARMS[role]}. Leave it out, or list it in trusted."
        for feature in encoding.features_of(untrusted):
            name = feature.name
            if isinstance(feature, Codes):
                suspect, strength = _closest_code(sample, feature, is_known, known)
            else:
                suspect = f"Column {name!r}"
                strength = max(agreement(view, known) for view in _views(sample, name, encoding.roles, is_known, known))
            if strength >= _CERTAIN:
                certain.append(Problem("leak", name, f"{suspect} {advice}"))
            elif strength >= _SUSPECT:
                suspected.append(Problem("suspected_leak", name, f"{suspect} nearly {advice}"))
    refuse(list(dict.fromkeys(certain)))
    return list(dict.fromkeys(suspected))


def _rows_off_the_mode(values: Array) -> int:
    """With only a few of these, some covariate would pick them out by chance."""
    _, counts = np.unique(values, return_counts=True)
    return len(values) - counts.max(initial=0)


def _closest_code(sample: pa.Table, feature: Codes, rows: Array, response: Array) -> tuple[str, float]:
    """The code that follows the response most closely in the marked `rows`, in words, and how closely."""
    x = Design(np.ones((len(response), 1)), code_lists(sample, feature.name).indicators(feature.hashes)[rows])
    for column in screen(x, response).best(1):
        suspect = f"The code {feature.labels[column - 1]!r} in column {feature.name!r}"
        return suspect, agreement(x.column(column), response)
    return "", 0.0


def _views(sample: pa.Table, name: str, roles: Roles, rows: Array, response: Array) -> Iterator[Array]:
    """The ways in which a column could follow the response, each as one number for each of the marked `rows`."""
    if name in roles.categories:
        codes, _ = labels(sample, name)
        yield others_mean(codes[rows].astype(int), response)
        return
    values = numbers(sample, name)[rows]
    yield values
    if np.isnan(values).any():
        yield np.isnan(values)
