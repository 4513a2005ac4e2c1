"""Q-learning: least squares for the outcome, from one pass. The score is the fitted effect of the treatment."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import add, positions
from earl_spark.core.design import Array
from earl_spark.core.hashing import assign_folds
from earl_spark.core.inference.value import FREE
from earl_spark.core.nuisance.base import Examples
from earl_spark.core.policy.tuning import Fit, Fits, Plan
from earl_spark.errors import InputError
from earl_spark.steps.learners import glm, nuisance_columns
from earl_spark.steps.weights import cell_draw, net_outcome

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort

_MAX_ENTRIES = 50_000_000


def q_learning(cohort: Cohort, settings: Settings, plan: Plan, groups: Sequence[int]) -> Fits:
    encoding, chosen = cohort.encoding, settings.outcome_model
    columns = tuple(dict.fromkeys([*nuisance_columns(settings), *settings.rule_columns]))
    modifiers = settings.rule_columns if chosen.treatment_terms is None else chosen.treatment_terms
    if strays := [term for term in modifiers if term not in settings.rule_columns]:
        raise InputError(
            "Q-learning's rule is linear in rule_covariates, "
            f"so remove {strays[0]!r} from outcome_model.treatment_terms."
        )
    main = columns if chosen.terms is None else chosen.terms
    learner = glm(
        "outcome_model", "identity", encoding, columns, main, modifiers, chosen.penalty * (chosen.learner == "linear")
    )
    if len(groups) * plan.cells * (len(learner.terms) + len(learner.treatment_terms)) ** 2 > _MAX_ENTRIES:
        raise InputError(
            "Q-learning has too many terms for this many subpopulations. Use fewer of either, or method: earl."
        )
    slots = encoding.slots_of(columns)
    sign = settings.sign
    seed = settings.seed
    draw = cell_draw(settings)
    wanted = set(groups)

    def normal_sums(records: pa.Table) -> dict[tuple[int, int], Array]:
        own = encoding.encode(records)
        own = own[own.forced == FREE]
        rows = Examples(own.x.select(slots), own.treated, sign * net_outcome(own, sign), own.weight, own.cluster)
        cell = assign_folds(own.cluster, plan.cells, seed, draw)
        parts = {(0, key): rows[where] for key, where in positions(cell)}
        for key, where in positions(own.group * plan.cells + cell):
            if key >= plan.cells and key // plan.cells in wanted:
                parts[divmod(key, plan.cells)] = rows[where]
        return learner.sums_by_fold(parts)

    sums: dict[Any, Any] = cohort.records.sum(normal_sums)
    like = encoding.design(cohort.profile.sample.records.slice(0, 1)).select(slots)
    places = np.searchsorted(encoding.slots_of(settings.rule_columns), encoding.slots_of(modifiers))
    fits = Fits()
    for group in groups:
        used: list[Any] = [
            [sums.get((group, cell)) for cell in np.flatnonzero(plan.trains(own)).tolist()] for own in plan.targets
        ]
        coef = np.zeros((len(used), len(plan.units)))
        coef[:, places] = learner.effects(like, [reduce(add, own) for own in used])
        fits |= {(group, target): Fit(own) for target, own in zip(plan.targets, coef, strict=True)}
    return fits
