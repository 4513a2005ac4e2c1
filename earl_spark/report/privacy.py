"""What may leave the lake: the summary without anything that rests on 1 to 10 patients."""

from __future__ import annotations

from typing import Any

from earl_spark.data.columns import MIN_CELL


def shareable(summary: dict[str, Any]) -> dict[str, Any]:
    """Tiny subpopulations are left out, and small counts become None."""
    diagnostics, overlap = summary["diagnostics"], summary["diagnostics"]["overlap"]
    rows = summary["data"]["n"]
    histogram = {arm: [_count(count) for count in counts] for arm, counts in overlap["histogram"].items()}
    poor = None if _count(round(overlap["share_poor"] * rows)) is None else overlap["share_poor"]
    clipped = {} if _count(diagnostics["n_clipped"]) is not None else {"n_clipped": None, "share_clipped": None}
    return summary | {
        "data": summary["data"] | {"n_dropped": _count(summary["data"]["n_dropped"])},
        "diagnostics": diagnostics | clipped | {"overlap": {"share_poor": poor, "histogram": histogram}},
        "groups": [_group(group) for group in summary["groups"] if group["n"] >= MIN_CELL or not group["group"]],
    }


def _count(count: int) -> int | None:
    return None if 0 < count < MIN_CELL else count


def _group(group: dict[str, Any]) -> dict[str, Any]:
    small_arm = _count(min(group["n_treated"], group["n"] - group["n_treated"])) is None
    return group | {"n_treated": None} if small_arm else group
