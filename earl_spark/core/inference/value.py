"""Values and gains with 95% intervals, from sums over clusters.

Every estimate is a smooth function of the totals of a few terms. Its variance comes by the delta method
from the cross-products of those terms' sums within clusters, so one pass serves all the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array
from earl_spark.core.policy.costs import inverse_propensity

POLICIES = ("rule", "treat_all", "treat_none")
_TERMS = (
    *("mass", "free", "observed", "treated", "treated_outcome", "recommended", "disagreement"),
    *(f"{kind}_{policy}" for policy in POLICIES for kind in ("aipw", "ipw", "ipw_mass")),
)


FREE = -1


@dataclass(frozen=True)
class Facts(Columns):
    """`forced` is the treatment that eligibility leaves a row, as 0 or 1, or FREE."""

    cluster: Array
    group: Array
    weight: Array
    treated: Array
    forced: Array
    outcome: Array
    propensity: Array
    w_treated: Array
    w_control: Array


Choice = Array
"""(2, n): whom the rule fitted without the row's fold treats, and whom the delivered rule treats."""


class ValueSums(NamedTuple):
    """`switches` counts rows by the treatment they got, and the one that the delivered rule recommends."""

    clusters: int
    totals: Array
    products: Array
    switches: Array


def eligible(treats: Array | bool, forced: Array) -> Array:
    return np.where(forced == FREE, treats, forced == 1)


def by_cluster(table: Array, cluster: Array) -> Array:
    members = np.unique(cluster, return_inverse=True)[1]
    return np.stack([np.bincount(members, term) for term in table])


def interval(middle: float, variance: float, clusters: int) -> dict[str, float]:
    """A 95% interval, from a plain sum of the clusters' squared influences."""
    se = float(np.sqrt(max(variance, 0.0) * clusters / (clusters - 1)))
    reach = float(stdtrit(clusters - 1, 0.975)) * se
    return {"estimate": float(middle), "se": se, "low": float(middle - reach), "high": float(middle + reach)}


def instability(folds: int) -> float:
    """What to add to a variance, for each unit of the variance of the held-out rules' gain over the delivered one.

    The rules of the folds differ from the delivered rule, and each was fitted on rows that score the others.
    The plain variance misses both, and both grow with how often the rules disagree.
    """
    return float(np.sqrt(max(folds - 1, 2) / 2))


def value_sums(rows: Facts, choice: Choice, origin: float, clustered: bool) -> ValueSums:
    """`rows` must hold whole clusters. Outcomes are measured from `origin`, so that squares keep their digits."""
    outcome, inverse = rows.outcome - origin, inverse_propensity(rows.treated, rows.propensity)
    held_out, delivered = eligible(choice, rows.forced)
    terms = [np.ones(len(rows)), rows.forced == FREE, outcome, rows.treated, rows.treated * outcome, delivered]
    terms.append((held_out.astype(float) - delivered) * (rows.w_treated - rows.w_control))
    for treats in (held_out, eligible(True, rows.forced), eligible(False, rows.forced)):
        followed = (rows.treated == treats) * inverse
        terms += [np.where(treats, rows.w_treated, rows.w_control) - origin, followed * outcome, followed]
    table = np.stack(terms) * rows.weight
    table = by_cluster(table, rows.cluster) if clustered else table
    switches = np.bincount(2 * rows.treated + delivered, minlength=4).reshape(2, 2)
    return ValueSums(int(np.count_nonzero(table[0])), table.sum(axis=1), table @ table.T, switches)


def estimates(sums: ValueSums, origin: float, sign: float, folds: int) -> dict[str, Any]:
    """`sign` is 1 where a higher outcome is better, and −1 otherwise."""
    term = dict(zip(_TERMS, np.eye(len(_TERMS)), strict=True))

    def ratio(top: Array, bottom: Array) -> Array:
        """The estimate, followed by its gradient in the totals."""
        size = bottom @ sums.totals
        if size <= 0:
            return np.full(len(top) + 1, np.nan)
        mean = top @ sums.totals / size
        return np.concatenate([[mean], (top - mean * bottom) / size])

    def variance(estimate: Array) -> float:
        return max(estimate[1:] @ sums.products @ estimate[1:], 0.0)

    def shown(estimate: Array, offset: float = 0.0, extra: float = 0.0) -> dict[str, float] | None:
        known = not np.isnan(estimate[0])
        return interval(estimate[0] + offset, variance(estimate) + extra, sums.clusters) if known else None

    unstable = instability(folds) * variance(ratio(term["disagreement"], term["mass"]))
    observed, everyone = ratio(term["observed"], term["mass"]), ratio(term["mass"], term["free"])

    def block(values: dict[str, Array]) -> dict[str, Any]:
        values = values | {"observed": observed}
        # The two ways of treating alike differ only where there is a choice, so the effect is averaged there.
        gap = values["treat_all"] - values["treat_none"]
        return {
            "value": {
                name: shown(value, origin, unstable if name == "rule" else 0.0) for name, value in values.items()
            },
            "gain": {
                name: shown(sign * (values["rule"] - value) + 0.0, extra=unstable)
                for name, value in values.items()
                if name != "rule"
            },
            "ate": shown(gap * everyone[0] + gap[0] * np.append(0, everyone[1:])),
        }

    controls = ratio(term["observed"] - term["treated_outcome"], term["mass"] - term["treated"])
    return {
        **block({name: ratio(term[f"aipw_{name}"], term["mass"]) for name in POLICIES}),
        "ipw": block({name: ratio(term[f"ipw_{name}"], term[f"ipw_mass_{name}"]) for name in POLICIES}),
        "crude_difference": shown(ratio(term["treated_outcome"], term["treated"]) - controls),
    }


def share_treated(sums: ValueSums) -> float | None:
    """The share to whom the delivered rule recommends the treatment."""
    mass, recommended = (sums.totals[_TERMS.index(name)] for name in ("mass", "recommended"))
    return float(recommended / mass) if mass else None


def tailoring_helps(gain: dict[str, Any], alternatives: tuple[str, ...] = ("treat_all", "treat_none")) -> bool:
    """Whether the rule beats every way of treating everyone alike. Needing all, it needs no correction."""
    return all(gain[name]["low"] > 0 for name in alternatives)
