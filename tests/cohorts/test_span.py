"""The span of the data is found from the tables that hold the arms' and the outcome's codes."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.core.completeness import Covered, covered_days
from tests.cohorts.tables import START, day

PEOPLE, LAST = 400, 1400
IDS = np.arange(PEOPLE)
STARTS = 200 + 3 * IDS


def dates(days):
    return pd.Timestamp(START) + pd.to_timedelta(days, "D")


def lines(ids, days, domain, code):
    return pd.DataFrame({"id": ids, "on": days, "date": dates(days), "domain": domain, "code": code, "days_supply": 30})


def other_care(domain):
    days = np.repeat(np.arange(LAST + 1), 8)
    return lines(np.resize(IDS, len(days)), days, domain, "OTHER")


PHARMACY = pd.concat([other_care("drug"), lines(IDS, STARTS, "drug", np.where(IDS % 2, "A", "B"))])
MEDICAL = pd.concat([other_care("condition"), lines(IDS, 3 * IDS + 100, "condition", "I50")])


def within(table, first, last):
    return table[table["on"].between(first, last)]


def build(*events, died=None, covered_from=-2000, covered_to=3000, **changes):
    members = pd.DataFrame({"id": IDS, "birth_year": 1950, "sex": "F"})
    if died is not None:
        members["death_date"] = dates(died)
    enrollment = pd.DataFrame({"id": IDS, "start": day(covered_from), "end": dates(covered_to + 0 * IDS)})
    definition = {"arms": {"a": {"drug": ["A"]}, "b": {"drug": ["B"]}}, "outcome": {"condition": ["I50"]}}
    tables = {"members": members, "enrollment": enrollment, "events": list(events)}
    return earl_spark.build_cohort(tables=tables, **definition | changes)


def span(cohort):
    return tuple((date.fromisoformat(text) - START).days for text in (cohort.data_start, cohort.data_end))


@pytest.mark.parametrize("in_one_table", [False, True])
def test_nobody_is_washed_out_or_followed_where_there_are_no_claims(in_one_table):
    events = [within(PHARMACY, 300, LAST), within(MEDICAL, 0, 1000)]
    cohort = build(*([pd.concat(events)] if in_one_table else events))
    assert span(cohort) == (300, 1000)
    entering = STARTS[(STARTS >= 300 + 183) & (STARTS <= 1000)]
    assert cohort.table["time"].tolist() == (1000 - entering).tolist()


def test_tables_of_one_year_each_make_one_span():
    years = [within(table, first, first + 364) for table in (PHARMACY, MEDICAL) for first in range(0, LAST, 365)]
    assert span(build(*years)) == (0, LAST)


def test_a_second_source_of_the_outcome_ends_the_span_unless_it_has_hardly_any():
    stays = lines(IDS, 2 * IDS, "condition", "I50")
    assert span(build(PHARMACY, MEDICAL, stays)) == (0, 2 * IDS.max())
    assert span(build(PHARMACY, MEDICAL, stays[:5])) == (0, LAST)


def test_the_arms_tables_end_the_span_only_on_treatment():
    events = within(PHARMACY, 0, 900), MEDICAL
    assert span(build(*events)) == (0, LAST)
    assert span(build(*events, follow_up={"kind": "on_treatment"})) == (0, 900)


def test_a_late_table_of_features_is_warned_of_and_cuts_nothing():
    cohort = build(PHARMACY, MEDICAL, within(other_care("procedure"), 700, LAST))
    assert span(cohort) == (0, LAST)
    assert [warning.code for warning in cohort.warnings] == ["no_data_start"]


@pytest.mark.parametrize("stated", [{"data_start": day(-1000)}, {"data_end": day(2500)}])
def test_a_stated_span_that_the_claims_contradict_is_a_biased_design(stated):
    events = within(PHARMACY, 300, LAST), MEDICAL
    assert f"Remove {next(iter(stated))}" in build(*events, **stated).settings["biased_design"]
    assert "biased_design" not in build(*events, data_start=day(280), data_end=day(LAST + 20)).settings


def test_one_domain_may_go_on_in_another():
    medical = MEDICAL.assign(domain=np.where(MEDICAL["on"] < 700, "icd9dx", "icd10dx"))
    cohort = build(PHARMACY, medical, outcome={"icd9dx": ["I50"], "icd10dx": ["I50"]})
    assert span(cohort) == (0, LAST)


ICD10_FROM = 700
BOTH_REVISIONS = {"outcome": {"condition": ["428*", "I50"]}}


def across_the_change(table):
    """The same lines, moved so that ICD-10 begins on that day."""
    return table.assign(date=pd.Timestamp("2015-10-01") + pd.to_timedelta(table["on"] - ICD10_FROM, "D"))


def build_across_the_change(*more, old_codes=("4019", "4280"), **changes):
    is_old = MEDICAL["on"] < ICD10_FROM
    codes = np.where(
        MEDICAL["code"] == "I50", np.where(is_old, old_codes[1], "I50"), np.where(is_old, old_codes[0], "I10")
    )
    medical = pd.concat([across_the_change(MEDICAL.assign(code=codes)), *more])
    cohort = build(across_the_change(PHARMACY), medical, covered_from=-9000, **changes)
    return cohort, [warning.code for warning in cohort.warnings]


@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        ({}, ("2015-10-01", "2017-08-31")),
        ({"outcome": {"condition": ["428*"]}}, ("2013-10-31", "2015-09-30")),
        (
            BOTH_REVISIONS | {"exclude": [{"condition": ["I10"]}]},
            ("2015-10-01", "2017-08-31"),
        ),
        (BOTH_REVISIONS | {"features": {"flags": {"pressure": {"condition": ["4019"]}}}}, ("2013-10-31", "2015-09-30")),
    ],
)
def test_a_list_of_one_icd_revision_is_studied_only_where_the_claims_have_that(lists, expected):
    cohort, warnings = build_across_the_change(**lists)
    assert (cohort.data_start, cohort.data_end) == expected
    assert "one_icd_revision" in warnings


@pytest.mark.parametrize(
    "changes",
    [BOTH_REVISIONS, {"old_codes": ("I10", "I50")}, {"old_codes": ("N183", "N184")}],
)
def test_nothing_is_cut_if_a_list_has_both_revisions_or_the_claims_have_one(changes):
    cohort, warnings = build_across_the_change(**changes)
    assert (cohort.data_start, cohort.data_end, warnings) == ("2013-10-31", "2017-08-31", [])


def test_a_stated_span_in_which_the_outcome_is_partly_unseen_is_a_biased_design():
    assert "Add its ICD-9 codes" in build_across_the_change(data_start="2014-01-01")[0].settings["biased_design"]
    cohort, warnings = build_across_the_change(data_start="2015-10-01")
    assert ("biased_design" in cohort.settings, warnings) == (False, [])


ONLY_ICD9 = [{"exclude": [{"condition": ["4280"]}]}, {"features": {"flags": {"pressure": {"condition": ["4019"]}}}}]


@pytest.mark.parametrize("data_start", [None, "2016-01-01"])
@pytest.mark.parametrize("lists", ONLY_ICD9)
def test_a_stated_span_that_a_criterion_or_a_flag_cannot_see_is_a_biased_design(lists, data_start):
    cohort, _ = build_across_the_change(**BOTH_REVISIONS, **lists, data_start=data_start, data_end="2017-08-31")
    assert "Add its ICD-10 codes" in cohort.settings["biased_design"]


@pytest.mark.parametrize("changes", [{}, BOTH_REVISIONS | {"data_start": "2016-01-01"}])
def test_a_study_is_refused_if_its_lists_see_none_of_its_days(changes):
    with pytest.raises(earl_spark.InputError, match="the codes of both"):
        build_across_the_change(require=[{"condition": ["4019"]}], **changes)


@pytest.mark.parametrize("data_start", [None, "2016-01-01"])
@pytest.mark.parametrize("lists", ONLY_ICD9)
def test_members_are_not_scored_by_a_list_that_has_only_icd9(lists, data_start):
    with pytest.raises(earl_spark.InputError, match="finds nothing from 2015-10-01"):
        build_across_the_change(**lists, as_of="2017-06-01", data_start=data_start)


def test_a_flag_of_a_few_patients_on_one_side_cuts_nothing():
    rare = across_the_change(lines(np.zeros(40, int), 900 + np.arange(40), "condition", "B20"))
    flags = {"hiv": {"condition": ["042", "B20"]}}
    cohort, _ = build_across_the_change(rare, **BOTH_REVISIONS, features={"flags": flags})
    assert (cohort.data_start, cohort.data_end) == ("2013-10-31", "2017-08-31")


def test_a_stated_span_may_rest_on_one_of_several_sources():
    assert "biased_design" not in build(PHARMACY, MEDICAL, within(MEDICAL, 700, LAST), data_start=day(0)).settings


def test_a_hole_in_the_claims_is_a_biased_design_unless_it_is_left_out():
    medical = MEDICAL[~MEDICAL["on"].between(800, 999)]
    assert f"no line from {day(800)} to {day(999)}" in build(PHARMACY, medical).settings["biased_design"]
    assert "biased_design" not in build(PHARMACY, medical, data_end=day(799)).settings


def test_the_span_ends_where_the_records_of_death_do():
    assert span(build(PHARMACY, MEDICAL, died=np.where(STARTS < 800, STARTS + 100, np.nan))) == (0, 897)
    assert span(build(PHARMACY, MEDICAL, died=np.where(STARTS < 1250, STARTS + 100, np.nan))) == (0, LAST)


def test_deaths_that_are_dated_to_the_month_remove_nobody():
    died = STARTS + 2
    first_of_month = died - dates(died).day + 1
    cohort = build(PHARMACY, MEDICAL, died=first_of_month, data_end=day(LAST + 60))
    assert len(cohort.table) == cohort.table["died"].sum() == PEOPLE


@pytest.mark.parametrize(("days_after", "deaths"), [(1 + IDS % 30, PEOPLE), (1 + IDS % 124, 0)])
def test_deaths_after_coverage_count_if_it_was_closed_for_them(days_after, deaths):
    cohort = build(PHARMACY, MEDICAL, covered_to=STARTS + 9, died=STARTS + 9 + days_after, data_end=day(LAST + 80))
    assert cohort.table["died"].sum() == deaths


def test_strays_and_claims_that_are_still_arriving_are_left_out():
    steady = dict.fromkeys(range(1000, 2000), 50)
    assert covered_days(steady) == Covered(1000, 1999)
    assert covered_days(dict.fromkeys(range(0, 9000, 20), 1) | steady) == Covered(1000, 1999)
    arriving = {day: 2000 - day for day in range(1950, 2000)}
    assert covered_days(steady | arriving).last_day == 1975
    # So few lines cannot show a gap.
    assert covered_days({0: 1, 500: 200, 9000: 1}) == Covered(0, 9000)
