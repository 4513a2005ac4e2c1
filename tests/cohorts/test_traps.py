"""From claims with a trap to the verdict: the default design is right, and a biased one fails its check."""

import numpy as np
import pytest

import earl_spark
from benchmarks.trapped_claims import TRAPS, draw_study
from tests.support import ONE_CANDIDATE, to_spark, whole


def study_of(*traps, effect="none", outcome="restricted_mean", people=4000):
    return draw_study(0, traps, effect, outcome, people)


def fit(study, **changes):
    return earl_spark.fit(**study.settings | {"rule": ONE_CANDIDATE} | changes)


def errors_off(result, study):
    effect = whole(result)["ate"]
    return abs(effect["estimate"] - np.nanmean(study.effect[result.weights["id"]])) / effect["se"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("effect", "outcome", "verdict"),
    [
        ("none", "event_free", "unclear"),
        ("kills the frail", "restricted_mean", "treat_none"),
        ("helps", "count", "treat_all"),
    ],
)
def test_the_defaults_are_right_with_every_trap_at_once(effect, outcome, verdict):
    study = study_of(*TRAPS, effect=effect, outcome=outcome, people=12_000)
    result = fit(study)
    assert errors_off(result, study) < 2.5
    assert (whole(result)["verdict"], result.warnings) == (verdict, [])
    assert "calendar_time" in result.summary["settings"]["covariates"]
    assert not {"calendar_time", "index_year"} & set(result.rule.columns)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("trap", "outcome", "design", "remedy"),
    [
        ("stop when worse", "restricted_mean", {"follow_up": {"kind": "on_treatment"}}, "intention_to_treat"),
        ("switch after the event", "restricted_mean", {"both_arms": "exclude"}, "both_arms: first"),
        ("switch after the event", "count", {"both_arms": "exclude"}, "both_arms: first"),
        ("outcome on the index date", "restricted_mean", {"follow_up": {"start_day": 0}}, "start_day: 1"),
        ("reversed fills", "restricted_mean", {"min_follow_up_days": 180}, "Remove min_follow_up_days"),
    ],
)
def test_a_biased_design_is_found(trap, outcome, design, remedy):
    cohort = earl_spark.build_cohort(**study_of(trap, outcome=outcome).settings["cohort"] | design)
    assert remedy in cohort.settings["biased_design"]
    assert cohort.warnings[0].code == "design"


@pytest.mark.thorough
@pytest.mark.parametrize("design", [{"follow_up": {"kind": "on_treatment", "start_day": 0}}, {"both_arms": "exclude"}])
def test_the_same_design_passes_where_the_data_show_no_bias(design):
    definition = study_of().settings["cohort"]
    events = definition["tables"]["events"]
    pharmacy = events[-1]
    # A fifth stop at once, and a tenth also try the other drug on the next day. Neither has to do with their health.
    is_refill = pharmacy["date"] > pharmacy["date"].where(pharmacy["days_supply"] > 0).groupby(
        pharmacy["id"]
    ).transform("min")
    tries_other = pharmacy[(pharmacy["id"] % 10 == 1) & (pharmacy["code"] == "OLD") & ~is_refill]
    tries_other = tries_other.assign(code="NEW", date=tries_other["date"] + np.timedelta64(1, "D"))
    events = [
        *events[:-1],
        pharmacy[~(is_refill & (pharmacy["days_supply"] > 0) & (pharmacy["id"] % 5 == 0))],
        tries_other,
    ]
    cohort = earl_spark.build_cohort(**definition | design | {"tables": definition["tables"] | {"events": events}})
    assert "biased_design" not in cohort.settings


@pytest.mark.thorough
def test_a_biased_design_withholds_the_verdict_by_either_way_to_fit():
    study = study_of("stop when worse", people=2000)
    definition = study.settings["cohort"] | {"follow_up": {"kind": "on_treatment"}}
    cohort = earl_spark.build_cohort(**definition)
    in_two_steps = earl_spark.fit(
        cohort.table, **cohort.settings, horizon=365, better="higher", rule_covariates=["age"]
    )
    for result in (fit(study, cohort=definition), in_two_steps):
        assert whole(result)["withheld_by"] == ["design"]
        assert [warning.code for warning in result.warnings] == ["design"]


@pytest.mark.slow
def test_spark_finds_the_same_bias(spark):
    definition = study_of(*TRAPS, people=1500).settings["cohort"]
    definition |= {"both_arms": "exclude", "follow_up": {"kind": "on_treatment", "start_day": 0}}
    here = earl_spark.build_cohort(**definition)
    tables = definition["tables"] | {
        "members": to_spark(spark, definition["tables"]["members"].astype({"death_date": "date32[pyarrow]"}))
    }
    on_spark = earl_spark.build_cohort(**definition | {"tables": tables})
    assert "both_arms: first" in here.settings["biased_design"]
    assert (on_spark.settings, on_spark.attrition, on_spark.dirt) == (here.settings, here.attrition, here.dirt)


@pytest.mark.thorough
def test_a_cost_that_falls_because_patients_die_is_no_gain():
    study = study_of(effect="kills the frail", outcome="amount", people=12_000)
    result = fit(study)
    assert whole(result)["ate"]["high"] < 0
    assert whole(result)["withheld_by"] == ["competing"]


@pytest.mark.thorough
def test_the_report_names_the_outcome_and_gives_deaths_on_its_first_screen():
    study = study_of(effect="kills the frail")
    definition = study.settings["cohort"] | {"outcome": {"condition": ["I50"], "name": "heart failure"}}
    result = fit(study, cohort=definition, rule_covariates=["*", "index_year"])
    table = earl_spark.build_cohort(**definition).table
    on_new = table[table["treatment"] == "new"]
    deaths = (on_new["died"] & (on_new["death_time"] <= 365)).sum()
    first_screen = result.to_html().partition("</section>")[0]
    for text in (str(result), first_screen):
        assert "time free of heart failure or death" in text
        assert f"{deaths:,} of {len(on_new):,} on new" in text
    assert "index_year" in result.rule.columns
    assert "calendar_time" not in result.rule.columns


def test_dying_sooner_cannot_be_the_aim():
    with pytest.raises(earl_spark.InputError, match="better: lower would favour dying sooner"):
        fit(study_of(people=500), better="lower")
