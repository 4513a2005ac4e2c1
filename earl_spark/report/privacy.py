"""What may leave the lake: the summary without any count from 1 to 10, or anything that gives one by subtraction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from earl_spark.data.columns import MIN_CELL


def shareable(summary: dict[str, Any]) -> dict[str, Any]:
    """Tiny subpopulations are left out, and small counts, and the shares that would give them, become None."""
    data, rows = summary["data"], summary["data"]["n"]
    shown = {key: value for key, value in summary.items() if key != "terms"}
    shown["data"] = data | {key: None for key in ("n_dropped", "n_unseen_outcomes", "n_clusters") if _small(data[key])}
    shown["diagnostics"] = _diagnostics(summary["diagnostics"])
    shown["groups"] = [_group(whole, rows) for whole in summary["groups"][:1]] + _subpopulations(summary["groups"][1:])
    if summary.get("combined"):
        shown["combined"] = _group(summary["combined"], rows)
    if reasons := summary.get("eligibility"):
        shown["eligibility"] = dict(zip(reasons, _suppressed(list(reasons.values())), strict=True))
    if "share_changed" in summary.get("retrain", {}):
        shown["retrain"] = summary["retrain"] | {"share_changed": _share(summary["retrain"]["share_changed"], rows)}
    if comparison := summary.get("comparison"):
        matrix = [[_share(share, rows) for share in row] for row in comparison["agreement"]["matrix"]]
        methods = [_group(method, rows) for method in comparison["methods"]]
        shown["comparison"] = comparison | {
            "methods": methods,
            "agreement": comparison["agreement"] | {"matrix": matrix},
        }
    return shown


def _small(*counts: float) -> bool:
    return any(0 < round(count) < MIN_CELL for count in counts)


def _share(share: float | None, rows: int) -> float | None:
    return None if share is None or _small(share * rows, (1 - share) * rows) else share


def _suppressed(counts: Sequence[int], hidden: Sequence[bool] | None = None) -> list[int | None]:
    """The total is known, so if the hidden counts add up to a small one, the smallest other is hidden too."""
    hide = [_small(count) or bool(hidden and hidden[place]) for place, count in enumerate(counts)]
    others = sorted((count, place) for place, count in enumerate(counts) if count and not hide[place])
    if others and _small(sum(count for count, gone in zip(counts, hide, strict=True) if gone)):
        hide[others[0][1]] = True
    return [None if gone else count for count, gone in zip(counts, hide, strict=True)]


def _diagnostics(found: dict[str, Any]) -> dict[str, Any]:
    histogram = found["overlap"]["histogram"]
    rows = sum(map(sum, histogram.values()))
    overlap = {
        "share_poor": _share(found["overlap"]["share_poor"], rows),
        "histogram": {arm: _suppressed(own) for arm, own in histogram.items()},
    }
    return (
        found
        | {"overlap": overlap}
        | ({"n_clipped": None, "share_clipped": None} if _small(found["n_clipped"]) else {})
    )


def _group(group: dict[str, Any], rows: int) -> dict[str, Any]:
    table = group["recommended_by_observed"]
    recommended = sum(own["treated"] for own in table.values())
    hidden = dict.fromkeys(("share_treated", "n_recommended") if _small(recommended, rows - recommended) else ())
    if _small(*(count for own in table.values() for count in own.values())):
        hidden["recommended_by_observed"] = None
    if _small(*(sum(own.values()) for own in table.values())):
        hidden["n_treated"] = None
    if "gain_curve" in group:
        hidden["gain_curve"] = [point for point in group["gain_curve"] if _share(point["share"], rows) is not None]
    return group | {key: value for key, value in hidden.items() if key in group}


def _subpopulations(groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    sizes = _suppressed([group["n"] for group in groups])
    arms = [[group["n_treated"] for group in groups], [group["n"] - group["n_treated"] for group in groups]]
    thin = [size is None or _small(*both) for size, *both in zip(sizes, *arms, strict=True)]
    treated, controls = (_suppressed(own, thin) for own in arms)
    return [
        _group(group, group["n"])
        | {"n": size, "n_treated": None if control is None else own, "recommended_by_observed": None}
        for group, size, own, control in zip(groups, sizes, treated, controls, strict=True)
        if group["n"] >= MIN_CELL
    ]
