"""The smallest count that may be shown outside the lake."""

from __future__ import annotations

# A label or a subpopulation with fewer rows could point to a patient, so it is never named.
MIN_REPORTABLE_COUNT = 11


def is_small(count: float) -> bool:
    return 0 < round(count) < MIN_REPORTABLE_COUNT


def counted(rows: int) -> str:
    """A count for a message that may leave the lake."""
    return f"under {MIN_REPORTABLE_COUNT}" if is_small(rows) else f"{rows:,}"
