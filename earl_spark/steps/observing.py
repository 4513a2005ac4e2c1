"""Who got each treatment and what happened to them, as the pass that makes the weights sums it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE, indicators
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import inverse_propensity
from earl_spark.core.inference.moments import MomentSums, widest_difference
from earl_spark.core.inference.survival import ExitSums, TimeGrid
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.deaths import Deaths
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.records import numbers
from earl_spark.data.roles import distinct
from earl_spark.results.review import ArmDeaths, ArmOutcome, Characteristic, SurvivalPoint
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.traits import Traits, finite

_CURVE_POINTS = 60


@dataclass(frozen=True)
class ObservedSums(Sums):
    """The traits by the arm `received`, and `weighted` among those who could have got any. So are the exits.

    By arm (K,) it has the `events`, and the `total` and the `mass` of the outcomes that were `seen`, or of the times.
    It counts the `deaths` by the horizon, and `weighted_deaths` has the exits in which death is the event.
    """

    received: MomentSums
    weighted: MomentSums
    seen: Array
    events: Array
    total: Array
    mass: Array
    weighted_exits: ExitSums | None
    counted_exits: ExitSums | None
    deaths: Array | None
    weighted_deaths: ExitSums | None


@dataclass(frozen=True)
class Observing:
    """`names` are those of all the covariates, of which the `traits` may list only some."""

    encoding: Encoding
    names: tuple[str, ...]
    traits: Traits
    deaths: Deaths | None

    @staticmethod
    def of(cohort: Cohort, deaths: Deaths | None, settings: Settings) -> Observing:
        names = distinct(*settings.rule_columns, *settings.by, *settings.covariates)
        return Observing(cohort.encoding, names, Traits.of(cohort, names, np.arange(cohort.encoding.width)), deaths)

    def gather(self, records: pa.Table, patients: Patients, propensities: Array) -> ObservedSums:
        """`propensities` (n, K) are clipped."""
        encoding = self.encoding
        arms = encoding.arm_count
        members = indicators(patients.arm, arms).T
        is_compared = (patients.forced == FREE) & encoding.labels.compared(patients.labels, arms).all(axis=1)
        if patients.allowed is not None:
            is_compared &= patients.allowed.all(axis=1)
        weight = is_compared * patients.sample_weight * inverse_propensity(patients.arm, propensities)
        had_event = encoding.had_event(records)
        outcome = encoding.seen_outcomes(records)
        weighted_exits = counted_exits = None
        if (follow_up := encoding.roles.follow_up) is not None:
            time, grid = numbers(records, encoding.roles.outcome), TimeGrid(follow_up.horizon)
            outcome, status = np.minimum(time, follow_up.horizon), numbers(records, follow_up.event.name)
            weighted_exits = ExitSums.of(grid, patients.arm, arms, time, status, weight)
            counted_exits = ExitSums.of(grid, patients.arm, arms, time, status, 1.0 * (weight > 0))
        deaths = weighted_deaths = None
        if self.deaths is not None:
            time, status = self.deaths.read(records)
            deaths = np.bincount(patients.arm[(status == Status.EVENT) & (time <= self.deaths.horizon)], minlength=arms)
            weighted_deaths = ExitSums.of(TimeGrid(self.deaths.horizon), patients.arm, arms, time, status, weight)
        seen = patients.sample_weight * ~np.isnan(outcome)
        return ObservedSums(
            received=self.traits.sums(patients.x, members, patients.sample_weight),
            weighted=self.traits.sums(patients.x, members & is_compared, weight),
            seen=np.bincount(patients.arm[~np.isnan(outcome)], minlength=arms),
            events=np.bincount(patients.arm[had_event], minlength=arms),
            total=np.bincount(patients.arm, seen * np.nan_to_num(outcome), arms),
            mass=np.bincount(patients.arm, seen, arms),
            weighted_exits=weighted_exits,
            counted_exits=counted_exits,
            deaths=deaths,
            weighted_deaths=weighted_deaths,
        )

    def characteristics(self, sums: ObservedSums) -> list[Characteristic]:
        """Both differences are in the deviations before weighting, so that only a change of the means shows."""
        arms = list(self.encoding.listed_arms)
        before, after = (self.traits.describe(each, self.encoding) for each in (sums.received, sums.weighted))
        return [
            Characteristic(
                covariate=trait.covariate,
                kind=trait.kind,
                label=trait.label,
                received=trait.moments(arms),
                weighted=weighted.moments(arms),
                difference_before=finite(widest_difference(trait.means[arms], trait.deviations[arms])),
                difference_after=finite(widest_difference(weighted.means[arms], trait.deviations[arms])),
            )
            for trait, weighted in zip(before, after, strict=True)
        ]

    def outcomes(self, sums: ObservedSums, has_events: bool) -> list[ArmOutcome]:
        return [
            ArmOutcome(
                arm=self.encoding.arm_labels[arm],
                n=int(sums.received.rows[arm, 0]),
                n_seen=int(sums.seen[arm]) if sums.counted_exits is None else None,
                events=int(sums.events[arm]) if has_events else None,
                mean=float(sums.total[arm] / sums.mass[arm]) if sums.mass[arm] else None,
                survival=self._survival(sums, arm),
                deaths=_deaths(sums, arm),
            )
            for arm in self.encoding.listed_arms
        ]

    def _survival(self, sums: ObservedSums, arm: int) -> list[SurvivalPoint] | None:
        follow_up, counted = self.encoding.roles.follow_up, sums.counted_exits
        if follow_up is None or counted is None or sums.weighted_exits is None:
            return None
        grid = TimeGrid(follow_up.horizon)
        times = grid.even_times(_CURVE_POINTS)
        of_event, of_competing = (curves[arm] for curves in sums.weighted_exits.cumulative_incidences())
        events, competing, left = counted.events[arm].cumsum(), counted.competing[arm].cumsum(), counted.at_risk[arm]
        has_competing = bool(counted.competing.any())
        return [
            SurvivalPoint(
                time=time,
                event_free=float(1 - of_event[at]),
                competing=float(of_competing[at]) if has_competing else None,
                events=round(events[at]),
                competing_events=round(competing[at]) if has_competing else None,
                left=round(left[at]),
            )
            for time, at in zip(times.tolist(), grid.index(times), strict=True)
            if left[at]
        ]


def _deaths(sums: ObservedSums, arm: int) -> ArmDeaths | None:
    if sums.deaths is None or sums.weighted_deaths is None:
        return None
    risks, _ = sums.weighted_deaths.cumulative_incidences()
    return ArmDeaths(n=int(sums.deaths[arm]), weighted_risk=float(risks[arm, -1]))
