"""Each flaw of the tables, worked out by hand: how it is read, and its count."""

from datetime import date, datetime

import pandas as pd
import pyarrow as pa
import pytest

import earl_spark
from tests.cohorts.tables import (
    ARMS,
    as_arrow,
    as_tables,
    day,
    random_claims,
    random_definition,
    rows_by_id,
)

DEFINITION = {"arms": ARMS, "washout_days": 10, "outcome": {"condition": ["I21*"]}, "data_end": day(300)}
DEFINITION["follow_up"] = {"kind": "on_treatment"}


def line(on, code, **others):
    return {"id": 1, "date": day(on), "domain": "condition", "code": code, "amount": 10.0} | others


def clean():
    """Both start on day 100, with 30 days' supply. The first has an event on day 120."""
    return {
        "members": [{"id": person, "birth_date": date(1960, 1, 1), "sex": "F"} for person in (1, 2)],
        "enrollment": [{"id": person, "start": day(50), "end": day(200)} for person in (1, 2)],
        "events": [
            line(60, "E11.9"),
            line(100, "A1", domain="drug", days_supply=30),
            line(120, "I21.4"),
            line(100, "B1", id=2, domain="drug", days_supply=30),
        ],
    }


def build(claims, **changes):
    return earl_spark.build_cohort(tables=as_tables(as_arrow(claims)), **DEFINITION | changes)


def counts(cohort):
    return {flaw["code"]: flaw["count"] for flaw in cohort.dirt if flaw["count"]}


FIRST = {
    "index_date": day(100),
    "treatment": "new",
    "time": 20,
    "event": 1,
    "died": 0,
    "death_time": 59,
    "calendar_time": pytest.approx(2020.02, abs=0.005),
    "age": 60,
    "sex": "F",
    "index_year": 2020,
    "condition_days": 1,
    "drug_days": 0,
    "prior_amount": 10,
    "codes": ["condition:E119"],
}
ONE_MORE_LINE = {"condition_days": 2, "prior_amount": 20}


def test_clean_tables_have_no_dirt():
    cohort = build(clean())
    rows = rows_by_id(cohort.table)
    assert (counts(cohort), rows[1]) == ({}, FIRST)
    assert (rows[2]["time"], rows[2]["event"], rows[2]["codes"]) == (59, 0, [])


FLAWS = {
    "lines_without_id": ("events", line(70, "I10", id=None), {}),
    "lines_without_date": ("events", line(70, "I10", date=date(1900, 1, 1)), {}),
    "lines_of_strangers": ("events", line(70, "I10", id=3), {}),
    "history_past_index": ("events", line(99, "E11.9", end_date=day(100)), {"condition_days": 2}),
    "lines_without_code": ("events", line(70, " "), {"prior_amount": 20}),
    "lines_ending_early": ("events", line(70, "E11.9", end_date=day(65)), ONE_MORE_LINE),
    "lines_without_amount": ("events", line(70, "E11.9", amount=None), {"condition_days": 2}),
    "respelled_codes": ("events", line(70, "e119"), ONE_MORE_LINE),
    "duplicate_lines": ("events", line(60, "E11.9"), {}),
    "history_outside_enrollment": ("events", line(40, "E11.9"), ONE_MORE_LINE),
    "lines_after_enrollment": ("events", line(201, "I21.4"), {}),
    "exposures_without_end": ("events", line(101, "A1", domain="drug", days_supply=0), {}),
    "spans_without_start": ("enrollment", {"id": 1, "end": day(250)}, {}),
    "spans_ending_early": ("enrollment", {"id": 1, "start": day(49), "end": day(0)}, {}),
    "open_spans": ("enrollment", {"id": 1, "start": day(220), "end": date(9999, 12, 31)}, {}),
    "overlapping_spans": ("enrollment", {"id": 1, "start": day(60), "end": day(110)}, {}),
    "members_without_id": ("members", {"sex": "M"}, {}),
    "repeated_members": ("members", {"id": 1, "sex": "f"}, {}),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_counted_and_read_as_stated(flaw):
    table, row, changes = FLAWS[flaw]
    claims = clean()
    claims[table].append(row)
    cohort = build(claims)
    assert counts(cohort) == {flaw: 1}
    assert rows_by_id(cohort.table)[1] == FIRST | changes


def test_a_line_without_a_real_end_lasts_for_its_supply():
    claims = clean()
    claims["events"][-1]["end_date"] = date(9999, 12, 31)
    assert rows_by_id(build(claims).table)[2]["time"] == 59


def test_a_negative_control_is_a_rate_over_the_days_that_were_seen():
    claims = clean()
    claims["events"] += [line(on, "S93") for on in (100, 101, 150, 200, 201)]
    controls = {"year": {"condition": ["S93"]}, "weeks": {"condition": ["S93"], "days": 50}}
    first = rows_by_id(build(claims, negative_controls=controls).table)[1]
    assert (first["year"], first["weeks"]) == (3 * 365 / 100, 2)


def test_duplicates_can_be_kept():
    claims = clean()
    claims["events"].append(line(60, "E11.9"))
    cohort = build(claims, duplicate_lines="keep")
    assert rows_by_id(cohort.table)[1] == FIRST | {"prior_amount": 20}
    assert next(flaw["reading"] for flaw in cohort.dirt if flaw["count"]) == "counted each time"


def test_what_members_rows_cannot_settle_is_missing():
    claims = clean()
    claims["members"].append({"id": 1, "sex": "M"})
    claims["members"][1]["birth_date"] = day(500)
    cohort = build(claims)
    rows = rows_by_id(cohort.table)
    assert counts(cohort) == {"repeated_members": 1, "conflicting_members": 1, "impossible_ages": 1}
    assert (rows[1]["sex"], rows[1]["age"], rows[2]["age"]) == (None, 60, None)


def with_dates_as(write, claims):
    def written(column):
        if column.type != pa.date32():
            return column
        return pa.array([None if value is None else write(value) for value in column.to_pylist()])

    tables = as_arrow(claims).items()
    return {name: pa.table(list(map(written, table.columns)), table.column_names) for name, table in tables}


DATES = {
    "ISO": (date.isoformat, None),
    "with a time": (lambda value: f"{value}T23:30:00", None),
    "digits": (lambda value: int(f"{value:%Y%m%d}"), None),
    "SAS": (lambda value: f"{value:%d%b%Y}".upper(), None),
    "American": (lambda value: f"{value.month}/{value.day}/{value.year}", "%m/%d/%Y"),
    "timestamps": (lambda value: datetime(value.year, value.month, value.day, 23, 59), None),
}


@pytest.mark.thorough
@pytest.mark.parametrize("form", DATES)
def test_dates_in_any_form_give_the_same_cohort(form):
    write, date_format = DATES[form]
    claims, definition = random_claims(0), random_definition(0)
    expected = earl_spark.build_cohort(tables=as_tables(as_arrow(claims)), **definition)
    tables = as_tables(with_dates_as(write, claims))
    cohort = earl_spark.build_cohort(tables=tables, date_format=date_format, **definition)
    assert (rows_by_id(cohort.table), cohort.dirt) == (rows_by_id(expected.table), expected.dirt)


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_csv_files_give_the_same_cohort(engine):
    claims, definition = random_claims(2), random_definition(2)
    expected = earl_spark.build_cohort(tables=as_tables(as_arrow(claims)), **definition)
    for name, table in as_arrow(claims).items():
        table.to_pandas(types_mapper=pd.ArrowDtype).rename(columns=str.upper).to_csv(f"{name}.csv", index=False)
    tables = as_tables({name: f"{name}.csv" for name in claims})
    rows = rows_by_id(earl_spark.build_cohort(tables=tables, engine=engine, **definition).table)
    assert {int(person): row for person, row in rows.items()} == rows_by_id(expected.table)


def test_dates_whose_order_is_unclear_are_refused():
    tables = as_tables(with_dates_as(DATES["American"][0], clean()))
    with pytest.raises(earl_spark.InputError, match=r"no dates, or unclear ones.*date_format"):
        earl_spark.build_cohort(tables=tables, **DEFINITION)


def test_a_few_unreadable_dates_are_missing_but_never_an_end_of_enrollment():
    def with_slip(on):
        return as_tables(with_dates_as(lambda value: "soon" if value == day(on) else str(value), claims))

    claims = clean()
    claims["events"].append(line(70, "I10"))
    cohort = earl_spark.build_cohort(tables=with_slip(70), **DEFINITION)
    assert counts(cohort) == {"unreadable_dates": 1, "lines_without_date": 1}
    claims["enrollment"] += [{"id": person, "start": day(0), "end": day(person)} for person in range(3, 30)]
    with pytest.raises(earl_spark.InputError, match="Column 'end' of the table enrollment"):
        earl_spark.build_cohort(tables=with_slip(29), **DEFINITION)


def test_ids_match_whatever_their_types():
    tables = {name: table.to_pandas() for name, table in as_arrow(clean()).items()}
    tables["enrollment"]["id"] = [" 1", "2"]
    tables["events"]["id"] = tables["events"]["id"].astype(float)
    assert rows_by_id(earl_spark.build_cohort(tables=as_tables(tables), **DEFINITION).table)[1] == FIRST


def test_an_open_span_ends_with_the_claims_and_not_with_a_stray_line():
    claims = clean()
    claims["enrollment"][1]["end"] = None
    claims["events"] += [line(150, f"Z{number}") for number in range(1000)] + [line(9000, "Z1")]
    cohort = build(claims, data_start=day(0), data_end=None, follow_up={"kind": "intention_to_treat"})
    assert rows_by_id(cohort.table)[2]["time"] == 50
