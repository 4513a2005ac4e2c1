"""Settings that cannot go together. Each function raises a ValueError that names them, with the remedy."""

from __future__ import annotations

from collections.abc import Callable
from math import isclose

from earl_spark.config.arms import arm_key, check_keys, check_labels
from earl_spark.config.fields import CHECK_CODES, SettingFields, name_of_time
from earl_spark.config.nuisances import Propensity
from earl_spark.config.rule import LINEAR, RuleSettings
from earl_spark.errors import InputError

_SEVERAL = "three or more arms"
# Chances may be written to two digits, as 0.33 is.
CHANCE_SLACK = 0.02


def check_conflicts(settings: SettingFields, of_stage: Callable[[int], SettingFields]) -> None:
    """`of_stage` gives the settings of one decision, and refuses them if they conflict among themselves."""
    _check_cohort(settings)
    _check_outcome(settings)
    _check_run(settings)
    if settings.has_several_stages:
        _check_stages(settings, of_stage)
    else:
        _check_arms(settings)


def _check_cohort(settings: SettingFields) -> None:
    if settings.cohort is not None and settings.source is not None:
        raise ValueError("the settings source and cohort both say what to read. Keep one")
    if settings.cohort is not None and settings.event and not settings.horizon:
        raise ValueError("the cohort's outcome is an event, so set horizon: for how many days it counts")


def _check_outcome(settings: SettingFields) -> None:
    follow_up = [settings.time, settings.event, settings.horizon]
    if any(follow_up) and not all(follow_up):
        raise ValueError("the settings time, event and horizon go together. Give all three")
    describes_outcome = (
        settings.outcome != name_of_time(settings.time)
        or settings.outcome_label is not None
        or settings.missing_outcome != "error"
    )
    if settings.time and describes_outcome:
        raise ValueError("with time, event and horizon, leave out outcome, outcome_label and missing_outcome")
    if settings.followed is not None and settings.missing_outcome != "reweight":
        raise ValueError("the setting followed needs missing_outcome: reweight")
    if settings.event_label is not None and not settings.time:
        raise ValueError("event_label needs time, event and horizon. For an outcome, use outcome_label")
    if settings.competing_labels is not None and not settings.time:
        raise ValueError("competing_labels needs time, event and horizon. For an outcome, give death its column")
    competing = map(arm_key, settings.competing_labels or ())
    if settings.event_label is not None and arm_key(settings.event_label) in competing:
        raise ValueError("event_label is among the competing_labels. Remove it from those")
    if (settings.death_time is not None) != bool(settings.death and settings.time):
        raise ValueError("with time, the settings death and death_time go together. Without it, give death alone")
    if settings.measure == "event_free" and not settings.time:
        raise ValueError("the setting measure needs time, event and horizon")


def _check_run(settings: SettingFields) -> None:
    if any(rival.cv_folds != settings.rule.cv_folds for rival in settings.compare):
        raise ValueError("the methods in compare share their folds. Set cv_folds in rule alone")
    if settings.weights_table and (not settings.output or settings.engine == "local"):
        raise ValueError("the setting weights_table needs output, and an engine other than local")
    if settings.resume and not settings.output:
        raise ValueError("the setting resume needs output, where it looks for the run that was killed")
    if unknown := [code for code in settings.waive if code not in CHECK_CODES]:
        raise ValueError(f"the setting waive has no check {unknown[0]!r}. The codes are {', '.join(CHECK_CODES)}")
    if settings.splitting == "paper" and any(rule.form != LINEAR for rule in (settings.rule, *settings.compare)):
        raise ValueError("splitting: paper averages coefficients, so it needs rule.form: linear")


def _check_stages(settings: SettingFields, of_stage: Callable[[int], SettingFields]) -> None:
    unfit = {
        "splitting: paper": settings.splitting == "paper",
        "missing: drop": settings.missing == "drop",
        "keep_usual_below": settings.keep_usual_below,
        "resume": settings.resume,
        "calendar_time": settings.calendar_time,
    }
    for setting, is_set in unfit.items():
        if is_set:
            raise ValueError(f"the setting {setting} cannot go with several stages. Remove it")
    if settings.propensity.column is not None:
        raise ValueError("one propensity.column cannot serve several stages. Give each its own propensity")
    for number, stage in enumerate(settings.stages, 1):
        try:
            rule = of_stage(number - 1).rule
        except InputError as error:
            raise ValueError(f"in stage {number}: {error.problems[0].removesuffix('.')}") from None
        if any(each.max_share for each in (rule, *settings.compare)):
            raise ValueError("the setting rule.max_share cannot go with several stages. Remove it")
        if rule.cv_folds != settings.rule.cv_folds:
            raise ValueError("the stages share their folds. Set cv_folds in the run's rule alone")
        if stage.at is not None and settings.clock is None:
            raise ValueError(f"the at of stage {number} needs time or followed, whose clock it is on. Remove it")
        if stage.at is None and number > 1 and settings.clock is not None:
            raise ValueError(
                f"stage {number} needs at: when its decision is made, on the clock of {settings.clock!r}. "
                "Only those who last that long can get its treatment, which would otherwise seem to make them last"
            )
    times = [stage.at for stage in settings.stages if stage.at is not None]
    if times != sorted(times):
        raise ValueError("the stages must be in the order of their at")


def _check_arms(settings: SettingFields) -> None:
    if settings.arms:
        check_labels(settings.arms, settings.treated)
    for setting, value in settings.may_differ_by_arm.items():
        if isinstance(value, dict):
            check_keys(setting, value, settings.arms, needs_all=setting.startswith("propensity"))
    _check_known_chances(settings.propensity, len(settings.arms))
    if not settings.has_several_arms:
        if isinstance(settings.never_treat, dict):
            raise ValueError("of two arms, never_treat rules out only the second. For the first, use must_treat")
        return
    _check_eligibility_of_several(settings)
    for rule in (settings.rule, *settings.compare):
        _check_rule_of_several(rule)
    if settings.splitting == "paper":
        raise ValueError("the setting splitting: paper cannot go with three or more arms. Remove it")


def _check_rule_of_several(rule: RuleSettings) -> None:
    unfit = {
        "rule.method: value_search": rule.method == "value_search",
        f"rule.loss: {rule.loss}": rule.relaxed and rule.loss != "logistic",
        "rule.objective: paper": rule.objective == "paper",
        "rule.kernel": rule.kernel != "linear",
        **{f"rule.{name}": getattr(rule, name) for name in ("max_share", "l1_ratio", "max_terms", "permutations")},
    }
    for setting, is_set in unfit.items():
        if is_set:
            remedy = "Set rule.loss: logistic" if setting.startswith("rule.loss") else "Remove it"
            raise ValueError(f"the setting {setting} cannot go with {_SEVERAL}. {remedy}, or compare two arms")


def _check_eligibility_of_several(settings: SettingFields) -> None:
    if isinstance(settings.never_treat, str):
        raise ValueError(f"with {_SEVERAL}, never_treat must say which it rules out, as in {{ARM: PREDICATE}}")
    if settings.must_treat is not None:
        raise ValueError(f"the setting must_treat cannot go with {_SEVERAL}. Rule the others out in never_treat")
    if settings.keep_usual_below is not None:
        raise ValueError(f"the setting keep_usual_below cannot go with {_SEVERAL}. Use never_treat instead")
    if settings.treatment_cost and not isinstance(settings.treatment_cost, dict):
        raise ValueError(f"with {_SEVERAL}, treatment_cost must say whose it is, as in {{ARM: COST}}")


def _check_known_chances(propensity: Propensity, arms: int) -> None:
    constant = propensity.constant
    if isinstance(constant, dict) and not isclose(sum(constant.values()), 1, abs_tol=CHANCE_SLACK):
        raise ValueError("the chances in propensity.constant must add up to 1")
    if arms <= 2:
        return
    if isinstance(constant, float) and not isclose(arms * constant, 1, abs_tol=2 * CHANCE_SLACK):
        raise ValueError(f"with {arms} arms, propensity.constant must be 1/{arms}, or by arm as in {{ARM: CHANCE}}")
    if isinstance(propensity.column, str):
        raise ValueError(f"with {_SEVERAL}, propensity.column must name one for each, as in {{ARM: COLUMN}}")
