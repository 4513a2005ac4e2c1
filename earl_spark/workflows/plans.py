"""The steps that a run will take, each with its usual share of the time."""

from __future__ import annotations

from collections.abc import Sequence

from earl_spark.cohorts.build import BUILDING_PLAN
from earl_spark.config.rule import AUTO, BOOSTED, RISK, TREE, RuleSettings
from earl_spark.config.settings import Settings
from earl_spark.progress.forecast import Planned, Step

_READING, _NUISANCES, _WEIGHTS, _VALUE, _PUBLISHING = 20, 35, 20, 8, 5
# The models of who is lost take about as long again.
_WITH_LOSSES = 2
_OF_A_LINEAR_RULE = 20
_BY_FORM = {RISK: 10, TREE: 20, BOOSTED: 40, AUTO: 60}
# About as many methods as `compare` tries by default.
_USUAL_RIVALS = 7


def plan_of_run(settings: Settings, learns: bool = True, compares: bool = False) -> list[Planned]:
    """A run that does not learn a rule may still value one."""
    plan = list(BUILDING_PLAN) if settings.cohort is not None else []
    plan.append(Planned(Step.READING, _READING))
    by_stage = [settings.of_stage(index) for index in reversed(range(len(settings.stages)))] or [settings]
    may_lose_some = settings.time is not None or settings.missing_outcome == "reweight"
    nuisances = _NUISANCES * (_WITH_LOSSES if may_lose_some else 1)
    for of_stage in by_stage:
        plan += [Planned(Step.NUISANCES, nuisances), Planned(Step.WEIGHTS, _WEIGHTS)]
        plan += [_of_rule(of_stage.rule)] if learns else []
        plan.append(Planned(Step.VALUE, _VALUE))
        plan += map(_of_rule, _rivals(settings) if compares else [])
    return [*plan, Planned(Step.PUBLISHING, _PUBLISHING)]


def _of_rule(rule: RuleSettings) -> Planned:
    return Planned(Step.RULES, _BY_FORM.get(rule.form, _OF_A_LINEAR_RULE))


def _rivals(settings: Settings) -> Sequence[RuleSettings]:
    count = 1 if settings.has_several_stages else _USUAL_RIVALS
    return settings.compare or [RuleSettings() for _ in range(count)]
