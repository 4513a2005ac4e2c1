"""The columns of the weights table that users get."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from earl_spark.core.arms import ARM_NAMES, TREATED
from earl_spark.core.design import Array
from earl_spark.data.encoding import Encoding
from earl_spark.data.labels import caseless
from earl_spark.data.records import array
from earl_spark.engines.base import WeightColumns


def arm_columns(encoding: Encoding, prefix: str) -> dict[int, str]:
    """By arm, in the table's order. Where a label would make an awkward name, the arms are told by their order."""
    if encoding.arm_count == 2:
        if prefix.endswith("propensity"):
            return {TREATED: prefix}
        return {arm: f"{prefix}_{ARM_NAMES[arm]}" for arm in reversed(range(2))}
    names = {arm: str(caseless(encoding.arm_levels[arm])) for arm in encoding.listed_arms}
    if not all(re.fullmatch(r"[a-z0-9_]+", name) for name in names.values()):
        names = {arm: f"arm{position}" for position, arm in enumerate(names, 1)}
    return {arm: f"{prefix}_{name}" for arm, name in names.items()}


def weight_columns(encoding: Encoding) -> WeightColumns:
    shown = [name for prefix in ("propensity", "q", "w") for name in arm_columns(encoding, prefix).values()]
    for_reuse = arm_columns(encoding, "unclipped_propensity").values()
    return WeightColumns(encoding.roles.id, tuple(shown), tuple(for_reuse))


def by_name(encoding: Encoding, by_prefix: dict[str, Array]) -> dict[str, Array]:
    """A column for each arm of each of these (n, K)."""
    return {
        name: by_arm[:, arm]
        for prefix, by_arm in by_prefix.items()
        for arm, name in arm_columns(encoding, prefix).items()
    }


def weights_table(records: pa.Table, fold: Array, figures: dict[str, Array]) -> pa.Table:
    columns = {"fold": fold, "row_key": array(records, "key").view(np.int64), "position": records["position"]}
    if "id" in records.column_names:
        columns["id"] = records["id"]
    return pa.table(columns | figures)
