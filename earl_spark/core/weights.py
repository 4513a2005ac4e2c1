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
