"""Source → cohort: one pass over the source, which stores its records and profiles them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED, clip_for
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import FollowUpSums, Status
from earl_spark.core.nuisance.guidelines.finder import Guidelines
from earl_spark.data.checks import profile_problems, require_rows
from earl_spark.data.choose_encoding import choose_encoding, encoding_warnings
from earl_spark.data.deaths import Deaths
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import Codes
from earl_spark.data.leaks import check_leaks
from earl_spark.data.missing import MissingValues
from earl_spark.data.outcome_checks import outcome_warnings
from earl_spark.data.profile import Profile, fingerprint_of, merge_spellings, profile_block
from earl_spark.data.records import allowed_in, block_rows, complete_rows, to_records, units
from earl_spark.data.roles import Roles, assign_roles, request_for
from earl_spark.engines.base import SOURCE_CHANGED, Blocks, Engine, Fingerprint, Frame, Opened, itself
from earl_spark.errors import InputError, Problem, listing, refuse, sole
from earl_spark.results.diagnostics import Data, Events
from earl_spark.rules.columns import Surprises
from earl_spark.rules.definition import UsualCare
from earl_spark.steps.census import (
    Census,
    census_columns,
    check_census,
    check_units,
    count_distinct,
    spread_copies,
    take_census,
)
from earl_spark.steps.incumbent import Incumbent, incumbent_warnings
from earl_spark.steps.reach import Reach

# Clusters with more rows than this, on average, are too few to draw a sample of.
_SMALL_CLUSTER = 50


@dataclass(frozen=True)
class Cohort:
    """`units` is the number of clusters for standard errors. The census counts those that decide the folds.

    It has `follow_up` once censored or missing outcomes have been completed, and a `reach` once labels are summarized.
    It has `guidelines` if some were found to steer the treatment, and a share of its rows is outside one-sided groups.
    If it `has_later_stages`, its outcomes are stand-ins for what their rules would bring.
    """

    records: Blocks[pa.Table]
    profile: Profile
    encoding: Encoding
    census: Census
    units: int
    warnings: list[Problem]
    source_version: int | None
    fingerprint: Fingerprint
    missing_values: MissingValues
    usual_care: UsualCare | None = None
    follow_up: FollowUpSums | None = None
    reach: Reach | None = None
    guidelines: Guidelines | None = None
    share_outside_groups: float = 1.0
    has_later_stages: bool = False
    has_later_costs: bool = False

    @property
    def sampled_by(self) -> str:
        """The hash that samples are drawn by. Unlike a row's key, an id does not change with the columns' units."""
        are_small = self.profile.rows <= _SMALL_CLUSTER * self.census.clusters and not self.census.crowded
        return "cluster" if are_small else "key"

    @property
    def patients_repeat(self) -> bool:
        """Whether some patients have several rows, which their id tells."""
        return self.encoding.roles.id is not None and self.census.clusters < self.profile.rows

    @property
    def block_count(self) -> int:
        """About how many blocks its rows fill."""
        return block_count(self.profile, self.encoding.roles)

    def commonest_codes(self, feature: Codes) -> Array:
        """The indices of its codes, from the commonest."""
        counts = self.profile.codes[feature.name].counts
        return np.argsort([-counts[code] for code in feature.codes], kind="stable")

    def clip(self, settings: Settings) -> float:
        return settings.clip if settings.clip_is_given else clip_for(self.census.mass.sum(axis=0), settings.clip)

    def describe(self) -> Data:
        encoding = self.encoding
        has_two = encoding.arm_count == 2
        return Data(
            n=self.profile.rows,
            n_clusters=self.units,
            n_dropped=self.profile.dropped,
            n_unseen_outcomes=self.profile.unseen_outcomes.counts.total(),
            treated=encoding.arm_labels[TREATED] if has_two else None,
            control=encoding.arm_labels[CONTROL] if has_two else None,
            arms=None if has_two else [encoding.arm_labels[arm] for arm in encoding.listed_arms],
            outcome_label=self.encoding.event_level,
            fingerprint=f"{self.profile.fingerprint % 2**64:016x}",
            events=self._describe_events(),
        )

    def _describe_events(self) -> Events | None:
        if self.encoding.roles.follow_up is None:
            return None
        event = self.encoding.roles.follow_up.event
        rows = self.profile.statuses.tolist()
        return Events(
            event=event.name,
            event_label=event.label,
            n_events=rows[Status.EVENT],
            n_censored=rows[Status.CENSORED],
            n_competing=rows[Status.COMPETING] or None,
        )


@dataclass(frozen=True)
class _Findings(Sums):
    """What the pass learns. `surprises` are those of scoring by an incumbent."""

    profile: Profile | None = None
    surprises: Surprises | None = None


def read_cohort(engine: Engine, data: Source | Frame, settings: Settings, incumbent: Incumbent | None = None) -> Cohort:
    """Refuses a cohort that fails a check. With an `incumbent`, the records also hold what it recommends."""
    request = request_for(settings)
    opened = engine.open(data, request if incumbent is None else request.joined(incumbent.request))
    refuse_totals_row(opened)
    roles = assign_roles(settings, {name: opened.kinds[name] for name in request.names}, opened.categories)
    # The census reads only a few columns, so they are stored apart.
    for_census = census_columns(settings)
    read_block = partial(_read_block, roles=roles, for_census=for_census, incumbent=incumbent)
    records, census_records, block_findings = opened.blocks.keep(read_block, parts=3)
    findings: _Findings = block_findings.sum(itself) or _Findings()

    profile, encoding, warnings = examine(findings.profile, roles, settings)
    fingerprint = Fingerprint(records.map(fingerprint_of), profile.fingerprint)
    warnings += opened.warnings
    if findings.surprises is not None:
        warnings += incumbent_warnings(findings.surprises)

    census = take_census(census_records, encoding, profile.rows, settings)
    if roles.id is None and census.clusters < profile.rows:
        spread = spread_copies(records, block_count(profile, roles), census)
        records, census_records = spread.keep(lambda block: (block, block.select(for_census)), parts=2)
        census = take_census(census_records, encoding, profile.rows, settings)
    unit_count = count_units(census_records, census, encoding, profile.rows, settings)
    missing = opened.missing or request.missing
    return Cohort(records, profile, encoding, census, unit_count, warnings, opened.version, fingerprint, missing)


def refuse_totals_row(opened: Opened) -> None:
    """Taken for a patient, it would outweigh all the others."""
    refuse([warning for warning in opened.warnings if warning.code == "totals_row"])


def examine(as_read: Profile | None, roles: Roles, settings: Settings) -> tuple[Profile, Encoding, list[Problem]]:
    """Refuses a profile that fails a check. It comes back with one spelling of each label."""
    profile, respelled = merge_spellings(require_rows(as_read, settings), roles)
    refuse(profile_problems(profile, roles, settings))
    encoding = choose_encoding(profile, roles, settings)
    # Deaths that cannot be told are refused before the long work.
    Deaths.of(profile, encoding, settings)
    warnings = [*outcome_warnings(profile, roles, settings), *check_leaks(profile.sample.records, encoding, settings)]
    warnings += encoding_warnings(profile, encoding, settings)
    if respelled:
        message = f"Labels that differ only in letter case were read as one in {listing(respelled)}."
        warnings.append(Problem("labels_merged", sole(respelled), message))
    return profile, encoding, warnings


def count_units(records: Blocks[pa.Table], census: Census, encoding: Encoding, rows: int, settings: Settings) -> int:
    """The clusters for standard errors. Refuses too few of those, or too few rows for the folds."""
    check_census(census, encoding, settings)
    if encoding.roles.cluster is None:
        return census.clusters
    unit_count = count_distinct(records, units, encoding, rows, settings)
    check_units(unit_count, settings)
    return unit_count


@contextmanager
def noticing_changes(cohort: Cohort) -> Iterator[None]:
    """Goes around all the passes. A change of the source is also the true cause of any error that it led to."""
    try:
        yield
    except Exception:
        _check_unchanged(cohort.fingerprint)
        raise
    _check_unchanged(cohort.fingerprint)


def _check_unchanged(source: Fingerprint) -> None:
    if source.of_blocks.rereads_source and ((source.of_blocks.sum(itself) or 0) - source.total) % 2**64:
        raise InputError(SOURCE_CHANGED, code="source_changed") from None


def _read_block(
    table: pa.Table, roles: Roles, for_census: list[str], incumbent: Incumbent | None
) -> tuple[pa.Table, pa.Table, _Findings]:
    records = to_records(table, roles)
    surprises = None
    if incumbent is not None:
        records, surprises = incumbent.mark(records, table, allowed_in(records, roles))
    records = complete_rows(records)
    profile = profile_block(records, roles, dropped=len(table) - len(records))
    return records, records.select(for_census), _Findings(profile, surprises)


def block_count(profile: Profile, roles: Roles) -> int:
    codes_in_a_row = sum(tally.counts.total() for tally in profile.codes.values()) / profile.rows
    return profile.rows // block_rows(len(roles.kinds), codes_in_a_row) + 1
