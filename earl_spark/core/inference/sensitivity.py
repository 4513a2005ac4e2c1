"""How strong a hidden confounder would have to be to explain an estimate away.

The bound is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis ("Long story short"). If the confounder
explains the share c_y of the outcome's residual variance σ², and c_d of the variance ν² of the weights α that the
estimate gives to the residuals, then

    |bias| ≤ σ·ν·√(c_y·c_d / (1 − c_d)).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import EvaluationRows


@dataclass(frozen=True)
class SensitivitySums(Sums):
    """`mass` and `squared_residual` are of the rows that bear on an effect. The others have an entry for each contrast.

    `expected_squares` sums what α² should be on average given the covariates, and `squares` sums α².
    """

    mass: float
    squared_residual: float
    expected_squares: Array
    squares: Array

    def robustness_value(self, contrast: int, total: float, mass: float) -> float:
        """The c_y = c_d at which the bound reaches the estimate, which is `total` over `mass`."""
        # The first is insensitive to small errors in the propensity, but with large ones it can be negative.
        weight_squares = 2 * self.expected_squares[contrast] - self.squares[contrast]
        if weight_squares <= 0:
            weight_squares = self.squares[contrast]
        scale = self.squared_residual / max(self.mass, 1e-300) * weight_squares / mass
        if not total:
            return 0.0
        return equal_shares((total / mass) ** 2 / scale) if scale > 0 else 1.0


def sensitivity_sums(rows: EvaluationRows, contrasts: Sequence[tuple[Array, Array]]) -> SensitivitySums:
    """Each contrast is between two policies, given as each row's arm (n,) under them."""
    weight = rows.sample_weight * rows.is_informative
    inverses = np.divide(1, rows.propensities, out=np.zeros_like(rows.propensities), where=rows.propensities > 0)
    squared_inverse = of_arm(inverses, rows.arm) ** 2
    expected_squares, squares = [], []
    for first, second in contrasts:
        # A confounder of the rows that are not comparable has no say, so those that are count as the whole.
        reaches = [reach for arm in (first, second) if (reach := rows.reach_in(arm)) is not None]
        differing = weight * (np.mean(reaches, axis=0) if reaches else 1.0) * (first != second)
        expected_squares.append(differing @ (of_arm(inverses, first) + of_arm(inverses, second)))
        squares.append(differing @ (squared_inverse * ((rows.arm == first) | (rows.arm == second))))
    return SensitivitySums(
        mass=float(weight.sum()),
        squared_residual=float(weight @ rows.residual**2),
        expected_squares=np.array(expected_squares),
        squares=np.array(squares),
    )


def equal_shares(strength: float) -> float:
    """The c at which c²/(1 − c) equals `strength`."""
    return float(2 / (1 + np.sqrt(1 + 4 / strength))) if strength > 0 else 0.0


def e_value(risk: float, other_risk: float) -> float | None:
    """The risk ratio with both treatment and outcome by which a confounder could explain the ratio of these risks.

    From VanderWeele and Ding (2017). None unless both are above 0.
    """
    if min(risk, other_risk) <= 0:
        return None
    ratio = max(risk / other_risk, other_risk / risk)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))
