"""The setting `stages`: several decisions for each patient, in the order in which they are made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pydantic import Field

from earl_spark.config.arms import AmountByArm, TextByArm
from earl_spark.config.base import Label, Labels, Names, Section, Text
from earl_spark.config.nuisances import OutcomeModel, Propensity

MOST_STAGES = 5

# With stages these describe one decision, so they cannot stand outside it.
_OF_ONE_DECISION = (
    "treatment",
    "treated",
    "arms",
    "covariates",
    "rule_covariates",
    "treatment_cost",
    "must_treat",
    "never_treat",
)
_TIMING = ("when", "at")


class Stage(Section):
    treatment: Text = Field(description="The column of the treatment given at this decision.")
    treated: Label | None = Field(default=None, description="Of two labels, the one for a score of 0 or more.")
    arms: Labels = Field(default=(), description="In place of treated: 2 to 10 labels. The first is the reference.")
    covariates: Names = Field(
        default=(), description="What is first known here. Earlier covariates and treatments are added."
    )
    when: Text | None = Field(default=None, description="A SQL predicate: who faces this decision. By default, all.")
    at: float | None = Field(default=None, gt=0, description="With time or followed: when the decision is made.")
    rule_covariates: Names | None = Field(default=None, description="What its rule may use. By default, all it sees.")
    treatment_cost: AmountByArm = Field(default=0.0, description="What this treatment costs, or each arm.")
    must_treat: Text | None = Field(default=None, description="A SQL predicate: who always gets this treatment.")
    never_treat: TextByArm | None = Field(default=None, description="Who never gets it, or each arm.")
    propensity: Propensity = Field(default=Propensity(), description="In place of the run's, for this decision.")
    outcome_model: OutcomeModel = Field(default=OutcomeModel(), description="In place of the run's.")
    rule: dict[str, object] = Field(default={}, description="Changes to the run's rule, for this decision.")


def with_first_stage(given: Mapping[str, object]) -> dict[str, object]:
    """A run's treatment and covariates are those of its first stage. If that is the only one, so is all the rest."""
    stages = given["stages"]
    first = stages[0] if isinstance(stages, list | tuple) and stages else None
    if isinstance(first, Stage):
        first = first.given
    if not isinstance(first, Mapping) or not first.get("treatment"):
        # The setting's own validation says what is wrong, and these keep other complaints from joining in.
        return {"treatment": "?", "covariates": "?", **given}
    for name in _OF_ONE_DECISION:
        if given.get(name) is not None and str(given[name]) != str(first.get(name)):
            raise ValueError(f"the settings stages and {name} cannot go together. Move {name} into its stage")
    if first.get("covariates") is None:
        raise ValueError("the first of the stages needs covariates")
    if any(first.get(name) is not None for name in _TIMING):
        raise ValueError("everyone faces the first of the stages, so it has no when or at. Use filter instead")
    assert isinstance(stages, list | tuple)
    if len(stages) == 1:
        return overridden(given, {name: value for name, value in first.items() if name in Stage.model_fields})
    return {**given, "treatment": first["treatment"], "covariates": first["covariates"]}


def overridden(of_run: Mapping[str, object], of_stage: Mapping[str, object]) -> dict[str, object]:
    """The settings of a run that has only this decision."""
    values = {**of_run, **{name: value for name, value in of_stage.items() if name not in (*_TIMING, "rule")}}
    rule, changes = of_run.get("rule") or {}, of_stage.get("rule")
    if isinstance(rule, Section):
        rule = rule.given
    if isinstance(rule, Mapping) and isinstance(changes, Mapping) and changes:
        values["rule"] = {**rule, **changes}
    return values


def history_of(stages: Sequence[Stage], index: int) -> tuple[str, ...]:
    """The columns that the stage at this index sees."""
    earlier = [name for stage in stages[:index] for name in (*stage.covariates, stage.treatment)]
    return tuple(dict.fromkeys([*earlier, *stages[index].covariates]))
