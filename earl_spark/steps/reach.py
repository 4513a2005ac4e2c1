"""For how many rows each one speaks about the effect, where some lie under a label with one treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import FREE
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Model
from earl_spark.data.encoding import Patients
from earl_spark.data.label_book import LabelBook
from earl_spark.steps.regressions import Inputs

# No row speaks for more than about this many times as many as the average one does.
_MOST_UNEVEN = 5


@dataclass(frozen=True)
class Reach:
    """Of the weight with a choice, this `share` is comparable. The `model` tells that chance from the `inputs`.

    By subpopulation, the `scales` make the comparable rows speak for just as much weight as there is.
    """

    book: LabelBook
    share: float
    inputs: Inputs
    model: Model
    scales: Array

    def of(self, patients: Patients) -> Array:
        """(n,). It is 0 for a row that is not comparable. One with no choice speaks only for itself."""
        chance = self.model.predict(self.inputs.design(patients))[:, 0]
        with_a_choice = self.scales[patients.subpopulation] / np.maximum(chance, self.share / _MOST_UNEVEN)
        return self.book.comparable(patients.labels) * np.where(patients.forced == FREE, with_a_choice, 1)
