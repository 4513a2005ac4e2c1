"""What the pass that makes the weights counts in each population."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.core.arms import FREE, of_arm
from earl_spark.core.blocks import Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import EvaluationRows
from earl_spark.data.encoding import POOLED, Encoding, Patients

# With a variance under this share of the squared mean, rounding is all that is left of the third moment.
_FLAT = 1e-8


@dataclass(frozen=True)
class PopulationCounts(Sums):
    """Each array leads with the subpopulation.

    `rows` (·, K) is by the arm received. `free_mass` is the sample weight of the rows with a choice, and
    `forced_mass` (·, K) of the others, by arm.

    The rest are of the informative rows. `learnable` (·, tuning folds, K) counts those whose arm was allowed. Where the
    outcome is a time or is 0 or 1, some are known to be `events` and some `non_events`. `moments` (·, 4) has the
    weighted sums of the powers 0 to 3 of the outcome less an origin.
    """

    rows: Array
    free_mass: Array
    forced_mass: Array
    learnable: Array
    events: Array
    non_events: Array
    moments: Array

    def with_pooled(self) -> PopulationCounts:
        """A block counts each row once: under its subpopulation, or if there are none, under POOLED."""
        tables = {name: table.copy() for name, table in vars(self).items()}
        for table in tables.values():
            table[POOLED] = table.sum(axis=0)
        return PopulationCounts(**tables)

    def mean_and_variance(self, population: int) -> tuple[float, float]:
        """Of the outcome less the origin."""
        mass, total, squares, _ = self.moments[population].tolist()
        mean = total / mass
        return mean, squares / mass - mean**2

    def skewness(self, population: int) -> float:
        """Of the outcome. It is 0 where that hardly varies."""
        mean, variance = self.mean_and_variance(population)
        mass, _, _, cubes = self.moments[population].tolist()
        if not variance > _FLAT * mean**2:
            return 0.0
        deviation = math.sqrt(variance)
        return (cubes / mass - 3 * mean * variance - mean * mean * mean) / variance / deviation


@dataclass(frozen=True)
class Counting:
    """`origin` is about the mean outcome."""

    encoding: Encoding
    tuning_folds: int
    origin: float

    def count(
        self, records: pa.Table, patients: Patients, rows: EvaluationRows, tuning_fold: Array
    ) -> PopulationCounts:
        populations = len(self.encoding.populations)
        arms = rows.arm_count
        is_informative = rows.is_informative

        def by_population(amounts: Array) -> Array:
            return np.bincount(rows.subpopulation, is_informative * amounts, populations)

        # FREE is −1, so the rows with a choice come first here, and then those forced to each arm.
        mass = count_by((rows.subpopulation, rows.forced - FREE), (populations, 1 + arms), rows.sample_weight)
        learnable_keys = (rows.subpopulation, tuning_fold, rows.arm)
        is_learnable = is_informative if rows.allowed is None else is_informative & of_arm(rows.allowed, rows.arm)
        outcome = patients.outcome - self.origin
        # The cubes of huge numbers may overflow, which leaves only the skewness unknown.
        with np.errstate(over="ignore", invalid="ignore"):
            squares = outcome**2
            powers = np.ones(len(rows)), outcome, squares, squares * outcome
            moments = np.column_stack([by_population(rows.sample_weight * power) for power in powers])
        return PopulationCounts(
            rows=count_by((rows.subpopulation, rows.arm), (populations, arms)),
            free_mass=mass[:, 0],
            forced_mass=mass[:, 1:],
            learnable=count_by(learnable_keys, (populations, self.tuning_folds, arms), is_learnable).astype(int),
            events=by_population(self.encoding.had_event(records)),
            non_events=by_population(self.encoding.had_no_event(records)),
            moments=moments,
        )
