"""For how many rows each one speaks about an arm, where some lie under a label that lacks it, or has no other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import FREE, singled_out
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Model
from earl_spark.data.encoding import Patients
from earl_spark.data.label_book import LabelBook
from earl_spark.steps.regressions import Inputs

# No row speaks for more than about this many times as many as the average one does.
_MOST_UNEVEN = 5


@dataclass(frozen=True)
class Reach:
    """Each of the S arms that are singled out can be compared in one of the `shares` (S,) of the weight with a choice.

    Its entry in `models` tells that chance from the `inputs`. The `scales` (subpopulations, S) make the rows that can
    be compared speak for just as much weight as there is.
    """

    book: LabelBook
    arms: int
    shares: Array
    inputs: Inputs
    models: list[Model]
    scales: Array

    def share_of(self, arm: int) -> float:
        return float(self.shares[singled_out(self.arms).index(arm)])

    def of(self, patients: Patients) -> Array:
        """(n, S). It is 0 where a row cannot be compared. One with no choice speaks only for itself."""
        x = self.inputs.design(patients)
        chances = np.hstack([model.predict(x) for model in self.models])
        with_a_choice = self.scales[patients.subpopulation] / np.maximum(chances, self.shares / _MOST_UNEVEN)
        compared = self.book.compared(patients.labels, self.arms)[:, singled_out(self.arms)]
        return compared * np.where(patients.forced[:, None] == FREE, with_a_choice, 1)
