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
from earl_spark.core.weights import inverse_propensity

POLICIES = ("rule", "treat_all", "treat_none")
_TERMS = (
    *("mass", "observed", "treated", "treated_outcome", "recommended", "disagreement"),
    *(f"{kind}_{policy}" for policy in POLICIES for kind in ("aipw", "ipw", "ipw_mass")),
)


@dataclass(frozen=True)
class Decisions(Columns):
    """Whom the `delivered` rule treats, and whom the rule fitted without the row's fold (`held_out`) treats."""

    cluster: Array
    weight: Array
    treated: Array
    outcome: Array
    propensity: Array
    w_treated: Array
    w_control: Array
    held_out: Array
    delivered: Array


class ValueSums(NamedTuple):
    clusters: int
    totals: Array
    products: Array


def value_sums(rows: Decisions, origin: float, clustered: bool) -> ValueSums:
    """`rows` must hold whole clusters. Outcomes are measured from `origin`, so that squares keep their digits."""
    outcome, inverse = rows.outcome - origin, inverse_propensity(rows.treated, rows.propensity)
    flipped = rows.held_out.astype(float) - rows.delivered
    terms = [np.ones(len(rows)), outcome, rows.treated, rows.treated * outcome, rows.delivered]
    terms.append(flipped * (rows.w_treated - rows.w_control))
    for treats in (rows.held_out, True, False):
        followed = (rows.treated == treats) * inverse
        terms += [np.where(treats, rows.w_treated, rows.w_control) - origin, followed * outcome, followed]
    table = np.stack(terms) * rows.weight
    if clustered:
        cluster = np.unique(rows.cluster, return_inverse=True)[1]
        table = np.stack([np.bincount(cluster, term) for term in table])
    return ValueSums(int(np.count_nonzero(table[0])), table.sum(axis=1), table @ table.T)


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
        return max(estimate[1:] @ sums.products @ estimate[1:], 0.0) * sums.clusters / (sums.clusters - 1)

    def interval(estimate: Array, offset: float = 0.0, extra: float = 0.0) -> dict[str, float] | None:
        if np.isnan(estimate[0]):
            return None
        middle, se = float(estimate[0] + offset), float(np.sqrt(variance(estimate) + extra))
        reach = float(stdtrit(sums.clusters - 1, 0.975)) * se
        return {"estimate": middle, "se": se, "low": middle - reach, "high": middle + reach}

    # The rules of the folds differ from the delivered rule, and each was fitted on rows that score the
    # others. The plain variance misses both, and both grow with how often the rules disagree.
    instability = np.sqrt(max(folds - 1, 2) / 2) * variance(ratio(term["disagreement"], term["mass"]))
    observed = ratio(term["observed"], term["mass"])

    def block(values: dict[str, Array]) -> dict[str, Any]:
        values = values | {"observed": observed}
        return {
            "value": {
                name: interval(value, origin, instability if name == "rule" else 0.0) for name, value in values.items()
            },
            "gain": {
                name: interval(sign * (values["rule"] - value) + 0.0, extra=instability)
                for name, value in values.items()
                if name != "rule"
            },
            "ate": interval(values["treat_all"] - values["treat_none"]),
        }

    controls = ratio(term["observed"] - term["treated_outcome"], term["mass"] - term["treated"])
    return {
        **block({name: ratio(term[f"aipw_{name}"], term["mass"]) for name in POLICIES}),
        "ipw": block({name: ratio(term[f"ipw_{name}"], term[f"ipw_mass_{name}"]) for name in POLICIES}),
        "crude_difference": interval(ratio(term["treated_outcome"], term["treated"]) - controls),
    }


def share_treated(sums: ValueSums) -> float | None:
    """The share to whom the delivered rule recommends the treatment."""
    mass, recommended = (sums.totals[_TERMS.index(name)] for name in ("mass", "recommended"))
    return float(recommended / mass) if mass else None


def tailoring_helps(gain: dict[str, Any]) -> bool:
    """Whether the rule beats both ways of treating everyone alike. Needing both, it needs no correction."""
    return all(gain[name]["low"] > 0 for name in ("treat_all", "treat_none"))
