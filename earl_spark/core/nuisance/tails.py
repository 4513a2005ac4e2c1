"""How near to 0 and 1 a modelled chance of treatment may come.

A smooth model's log odds keep falling, but in real cohorts some patients get a treatment against all odds. Each would
get a huge weight. So where such patients are clearly more common than the model says, its chances are held at a floor.
"""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array

# A floor stays under 0.05, so that it hides no poor overlap, and under this part of the arm's own share.
_HIGHEST_FLOOR, _PART_OF_SHARE = 0.045, 0.25
# The floors to try, as parts of the highest.
_FLOORS = 2.0 ** np.linspace(-3.5, 0, 8)
# A floor must raise the log likelihood by this much. The rows are those that the model learned from, which is cautious.
_CLEAR_GAIN = 2.0
_LEAST_CHANCE = 1e-6


def chance_bounds(chances: Array, is_treated: Array, weights: Array) -> tuple[float, float]:
    """All three are (n,)."""
    return _floor(chances, is_treated, weights), 1 - _floor(1 - chances, ~is_treated, weights)


def _floor(chances: Array, is_in_arm: Array, weights: Array) -> float:
    floors = _FLOORS * min(_HIGHEST_FLOOR, _PART_OF_SHARE * np.average(is_in_arm, weights=weights))
    # The evidence comes from the arm's own rows, so each of those counts about once.
    counts = weights / max(weights[is_in_arm].mean(), 1e-300)
    in_tail = chances < floors[-1]
    chances, is_in_arm = np.maximum(chances[in_tail], _LEAST_CHANCE), is_in_arm[in_tail]
    held = np.maximum(chances, floors[:, None])
    gains = np.log(np.where(is_in_arm, held / chances, (1 - held) / (1 - chances))) @ counts[in_tail]
    return float(floors[gains.argmax()]) if gains.max() > _CLEAR_GAIN else 0.0
