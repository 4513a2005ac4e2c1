"""Paired AIPW differences between rules. Only the rows on which two rules disagree add to one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.inference.value import Choice, Facts, by_cluster, instability, interval


class PairSums(NamedTuple):
    """Sums over clusters. Row 0 is the mass, and each pair then has its gain and its instability."""

    clusters: int
    totals: Array
    squares: Array
    with_mass: Array
    differing: Array


def pair_sums(rows: Facts, pairs: Sequence[tuple[Choice, Choice]], clustered: bool) -> PairSums:
    """`rows` must hold whole clusters. A choice may be a share between 0 and 1, for treating at random."""
    contrast, table = (rows.w_treated - rows.w_control) * rows.weight, np.empty((1 + 2 * len(pairs), len(rows)))
    table[0], differing = rows.weight, np.zeros(len(pairs))
    for place, (ours, theirs) in enumerate(pairs):
        held_out, delivered = np.subtract(ours, theirs, dtype=float)
        np.multiply(held_out, contrast, out=table[1 + 2 * place])
        np.multiply(held_out - delivered, contrast, out=table[2 + 2 * place])
        differing[place] = np.abs(delivered) @ rows.weight
    table = by_cluster(table, rows.cluster) if clustered else table
    squares = np.einsum("kn,kn->k", table, table)
    return PairSums(int(np.count_nonzero(table[0])), table.sum(axis=1), squares, table @ table[0], differing)


def differences(sums: PairSums, sign: float, folds: int) -> list[dict[str, Any]]:
    """For each pair: the first rule's `gain` over the second, and the `share` of patients on whom they differ."""
    mass = sums.totals[0]
    mean = sums.totals / mass
    variance = (sums.squares - 2 * mean * sums.with_mass + mean**2 * sums.squares[0]) / mass**2
    variance = variance[1::2] + instability(folds) * variance[2::2]
    return [
        {"gain": interval(sign * gain + 0.0, spread, sums.clusters), "share": float(differing / mass)}
        for gain, spread, differing in zip(mean[1::2], variance, sums.differing, strict=True)
    ]
