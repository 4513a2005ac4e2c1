"""How the sum of a row's code effects, its shift, moves the row's prediction.

A shift adds to the score on the scale of the link, with one exception. Under the log link, the noise in the effects of
a sick patient's many codes would multiply into a huge cost. So there a shift s > 0 multiplies by 1 + s, not by exp(s).
"""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Link, deviance


def on_link_scale(link: Link, shifts: Array) -> Array:
    """What the `shifts` add to the scores."""
    if link != "log":
        return shifts
    return np.minimum(shifts, 0) + np.log1p(np.maximum(shifts, 0))


def shifted_deviance(link: Link, response: Array, scores: Array, shifts: Array) -> Array:
    """Each row's. Like a deviance it is convex in the shift, with the slope 2·(prediction − response)."""
    if link != "log":
        return deviance(link, response, scores + shifts)
    rise = np.maximum(shifts, 0)
    from_rise = 2 * (np.exp(scores) * (rise + rise**2 / 2) - response * rise)
    return deviance(link, response, scores + np.minimum(shifts, 0)) + from_rise
