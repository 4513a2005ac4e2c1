"""Augmented weights, and the costs that the two objectives make of them."""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array


def augmented_weights(
    treated: Array, outcome: Array, propensity: Array, q_treated: Array, q_control: Array
) -> tuple[Array, Array]:
    """W_a = Q(x, a) + 1{A = a}·(Y − Q(x, a)) / π(a; x), for a = treated and a = control."""
    return (
        q_treated + treated * (outcome - q_treated) / propensity,
        q_control + ~treated * (outcome - q_control) / (1 - propensity),
    )


def inverse_propensity(treated: Array, propensity: Array) -> Array:
    """1 / π(A; x), for the treatment each row got."""
    return 1 / np.where(treated, propensity, 1 - propensity)


def paper_costs(w_treated: Array, w_control: Array) -> tuple[Array, Array]:
    """u = W₁⁺ + W₋₁⁻ and v = W₁⁻ + W₋₁⁺, for weights on which higher is better."""
    return (
        np.maximum(w_treated, 0) + np.maximum(-w_control, 0),
        np.maximum(-w_treated, 0) + np.maximum(w_control, 0),
    )


def centered_costs(w_treated: Array, w_control: Array) -> tuple[Array, Array]:
    """u = Δ⁺ and v = Δ⁻ for Δ = W₁ − W₋₁. The scale of Δ and the shift s are set for each fit."""
    contrast = w_treated - w_control
    return np.maximum(contrast, 0), np.maximum(-contrast, 0)


COSTS = {"paper": paper_costs, "centered": centered_costs}

# Emphasis has half its full strength in a cohort of this many rows, and none past twenty times that.
_HALF_EMPHASIS_ROWS = 20_000


def emphasis_power(rows: Array) -> Array:
    return np.where(rows < 20 * _HALF_EMPHASIS_ROWS, 1 / (1 + rows / _HALF_EMPHASIS_ROWS), 0.0)


def overlap_emphasis(propensity: Array, typical: float, power: Array) -> Array:
    """Δ has a variance in proportion to 1 / (π(1 − π)), of which `typical` is the mean inverse.

    Weighting by the precision cuts a rule's variance, and leaves the best rule the best. But where the boundary is
    curved it favours the patients with most overlap, so `power` fades it out as the variance stops mattering.
    """
    return (propensity * (1 - propensity) / typical) ** power
