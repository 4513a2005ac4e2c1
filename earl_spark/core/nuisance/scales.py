"""The scale on which effects on a response add up: log odds for two values, logarithms for costs, or else its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Link, variance_of

# Past this skewness a response is treated like costs.
_SKEWED = 2.0


@dataclass(frozen=True)
class ResponseScale:
    """The `link` applies to (response − origin) / unit."""

    link: Link
    origin: float
    unit: float

    @staticmethod
    def of(response: Array) -> ResponseScale:
        """The response must vary."""
        low, high, mean = response.min(), response.max(), response.mean()
        if np.all((response == low) | (response == high)):
            return ResponseScale("logit", origin=low, unit=high - low)
        skewness = np.mean(((response - mean) / response.std()) ** 3)
        if abs(skewness) < _SKEWED:
            return ResponseScale.additive(response)
        floor = low if skewness > 0 else high
        return ResponseScale("log", origin=floor, unit=mean - floor)

    @staticmethod
    def additive(response: Array) -> ResponseScale:
        return ResponseScale("identity", origin=response.mean(), unit=response.std())

    def scaled(self, values: Array) -> Array:
        # Adding 0 turns −0 into 0.
        return (values - self.origin) / self.unit + 0.0

    def slopes(self, means: Array) -> Array:
        """How fast scaled means change with a shift."""
        return variance_of(self.link, self.scaled(means))

    def shifted(self, means: Array, shift: Array) -> Array:
        """The means, after adding `shift` on the scale of the link."""
        if self.link == "identity":
            return means + self.unit * shift
        scaled = np.clip(self.scaled(means), 0, 1 if self.link == "logit" else np.inf)
        raised = scaled * np.exp(shift)
        if self.link == "logit":
            raised /= 1 - scaled + raised
        return self.origin + self.unit * raised
