"""A definition that cannot be built is refused by name, and one that may mislead is warned of."""

import pyarrow as pa
import pytest

import earl_spark
from tests.cohorts.tables import ARMS, as_arrow, as_tables, day, random_claims

TABLES = as_arrow(random_claims(0))
DEFINITION = {"tables": as_tables(TABLES), "arms": ARMS, "washout_days": 10, "outcome": {"condition": ["I21*"]}}


def with_table(**tables):
    return {"tables": as_tables(TABLES | tables)}


def with_codes(codes):
    events = TABLES["events"]
    return with_table(events=events.drop(["code"]).append_column("code", pa.array(codes for _ in range(len(events)))))


REFUSALS = [
    ({"outcome": {"condition": ["I22*"]}}, "empty_code_list", "code list outcome matches no line"),
    ({"arms": ARMS | {"old": {"drug": ["Z9"]}}}, "empty_code_list", "code list arms.old matches no line"),
    ({"exclude": [{"drug": ["E11*"]}]}, "empty_code_list", r"exclude \(drug E11\*\) matches no line"),
    ({"features": {"flags": {"ckd": {"conditon": ["E11*"]}}}}, "empty_code_list", "flags.ckd.*mean 'condition'"),
    ({"require": [{"condition": ["E11*"], "within_day": 30}]}, "unknown_domain", "mean 'within_days'"),
    ({"features": {"domains": ["drugs"]}}, "unknown_domain", "features.domains.*mean 'drug'"),
    ({"arms": ARMS | {"old": {"drug": ["B1", "a*"]}}}, "shared_codes", r"Two arms list 'A\*'"),
    ({"arms": ARMS | {"old": {"drug": ["B1", "A2"]}}}, "shared_codes", "Some codes belong to two arms"),
    ({"outcome": {"condition": ["00I2-14"]}}, "empty_code_list", "only by dashes or leading zeros"),
    (with_table(members=pa.table({"id": ["007"]})), "unknown_members", "No id in the table events"),
    ({"arms": {"new": ARMS["new"]}}, "conflicting_settings", "two arms"),
    ({"outcome": {"condition": [250.10]}}, "bad_setting", "Write it in quotes"),
    ({"outcome": {"condition": ["I*4"]}}, "bad_setting", r"a \* before its end"),
    ({"outcome": {"sum": "amount"}}, "bad_setting", "sum and days go together"),
    ({"features": {"flags": {"Age": {"condition": ["E11*"]}}}}, "duplicate_column", "two columns named 'age'"),
    ({"member_columns": ["regoin"]}, "missing_column", "table members.*regoin"),
    ({"index_columns": ["pharmacy"]}, "missing_column", "'pharmacy', which index_columns names"),
    ({"min_age": 18} | with_table(members=TABLES["members"].select(["id"])), "missing_column", "need birth_date"),
    (with_table(enrollment=TABLES["enrollment"].drop(["end"])), "missing_column", "table enrollment.*'end'"),
    (with_table(events=TABLES["events"].slice(0, 0)), "no_rows", "no line"),
    ({"follow_up": {"grace_days": 0}}, "bad_setting", "for kind: on_treatment"),
    ({"features": {"diagnoses": ["conditions"]}}, "unknown_domain", "features.diagnoses.*mean 'condition'"),
    ({"as_of": day(400)}, "stale_claims", "The claims end on 2020-03"),
    (
        with_table(members=TABLES["members"].rename_columns(["id", "birth_date", "sex", "BENE_DEATH_DT", "region"])),
        "missing_setting",
        "'BENE_DEATH_DT', but no death_date",
    ),
    (with_codes(250.1), "wrong_type", "250.10 cannot be told from 250.1"),
    (with_table(members="nowhere.parquet"), "bad_path", "nowhere.parquet"),
]


@pytest.mark.parametrize(("change", "code", "message"), REFUSALS)
def test_refusals(change, code, message):
    with pytest.raises(earl_spark.InputError, match=message) as refusal:
        earl_spark.build_cohort(**DEFINITION | change, engine="local")
    assert [problem.code for problem in refusal.value.details] == [code]


def with_more_events(**columns):
    """A second table, of one line."""
    line = {"id": 1, "date": day(155), "domain": "condition", "code": "I214", "amount": 1.0} | columns
    more = pa.Table.from_pylist([{name: value for name, value in line.items() if value is not None}])
    return {"tables": as_tables(TABLES) | {"events": [as_tables(TABLES)["events"], more]}}


QUIET = {"data_end": day(160)}
WARNINGS = {
    "unmatched_codes": {"exclude": [{"condition": ["S93", "S39"]}]},
    "both_arms": {"both_arms": "exclude"},
    "min_follow_up": {"min_follow_up_days": 20},
    "look_alike_codes": with_more_events(date=day(100), domain="drug", code="0B-1"),
    "immortal_gaps": {"follow_up": {"kind": "on_treatment", "grace_days": 0}},
    "no_amounts": with_more_events(date=day(100), amount=None) | {"outcome": {"sum": "amount", "days": 9}},
    "empty_arm": {"washout_days": 1000},
    "stale_claims": {"as_of": day(300)},
    "no_demographics": with_table(members=TABLES["members"].drop(["sex"])),
}


@pytest.mark.thorough
@pytest.mark.parametrize("code", WARNINGS)
def test_warnings(code):
    def codes(change):
        return {warning.code for warning in earl_spark.build_cohort(**DEFINITION | QUIET | change).warnings}

    assert code in codes(WARNINGS[code]) - codes({})


def test_no_rule_is_fitted_on_an_empty_arm():
    with pytest.raises(earl_spark.InputError, match="Nobody of 'new' is left after the step 'enrolled for 1,000 days"):
        earl_spark.fit(cohort=DEFINITION | {"washout_days": 1000}, horizon=20, better="higher")
