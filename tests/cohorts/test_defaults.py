"""What the default design does with the index date, reversals and deaths, worked out by hand."""

import pytest

import earl_spark
from tests.cohorts.tables import ARMS, as_arrow, as_tables, day, rows_by_id
from tests.cohorts.test_dirt import clean, line

DEFINITION = {"arms": ARMS, "washout_days": 10, "outcome": {"condition": ["I21*"]}, "data_end": day(300)}


def build(*more_lines, died=None, **changes):
    """Both start on day 100, and are enrolled to day 200. The first has an event on day 120."""
    claims = clean()
    claims["events"] += more_lines
    claims["members"][1]["death_date"] = died and day(died)
    return earl_spark.build_cohort(tables=as_tables(as_arrow(claims)), **DEFINITION | changes)


def second(*more_lines, **changes):
    return rows_by_id(build(*({**each, "id": 2} for each in more_lines), **changes).table).get(2)


def ending(row):
    return row["time"], row["event"]


def fill(on, code, amount=10.0, **others):
    return line(on, code, domain="drug", days_supply=30, amount=amount) | others


def test_stopping_and_switching_neither_remove_nor_censor():
    row = second(fill(130, "A1"), line(190, "I21.4"))
    assert (row["treatment"], *ending(row)) == ("old", 90, 1)


def test_the_index_dates_diagnoses_are_features_and_no_events():
    same_day = line(100, "I21.4"), fill(100, "C1"), line(100, "X1", domain="procedure")
    flags = {"flags": {"infarct": {"condition": ["I21*"]}, "on_c": {"drug": ["C1"]}}}
    row = second(*same_day, features=flags)
    assert (ending(row), row["codes"], row["infarct"], row["on_c"]) == ((100, 0), ["condition:I214"], 1, 0)
    row = second(*same_day, features=flags, follow_up={"start_day": 0})
    assert (ending(row), row["codes"], row["infarct"]) == ((1, 1), [], 0)
    assert second(*same_day, features={"diagnoses": ["procedure"]})["codes"] == ["procedure:X1"]


def test_the_index_stays_diagnosis_is_no_event_while_the_stay_lasts():
    stay = [line(100, "I21.4", end_date=day(105)), line(103, "I21.4")]
    assert ending(second(*stay)) == (100, 0)
    assert ending(second(*stay, line(106, "I21.4"))) == (6, 1)


def test_a_total_cost_has_the_treatments_own_and_nothing_else_of_that_day():
    row = second(line(100, "I10", amount=500.0), line(110, "I10", amount=7.0), outcome={"sum": "amount", "days": 10})
    assert (row["outcome"], row["prior_amount"]) == (10 + 7, 0)


def test_the_total_cost_of_a_procedure_has_the_whole_stay():
    arms = {"bypass": {"procedure": ["P1"]}, "stent": {"procedure": ["P2"]}}
    lines = [line(100, "P1", domain="procedure"), line(100, "P2", domain="procedure", id=2)]
    lines += [line(99, "I25", id=2, end_date=day(104), amount=9000.0), fill(95, "C1", 300.0, id=2)]
    row = rows_by_id(build(*lines, arms=arms, outcome={"sum": "amount", "days": 10}).table)[2]
    assert (row["outcome"], row["prior_amount"]) == (9000 + 10 + 10, 300)


def test_of_a_stays_further_diagnoses_only_those_that_patients_come_with_are_features():
    stay = {"end_date": day(105), "code": "I25"}
    lines = [line(100, id=2, **stay, code2=code) for code in ("N17", "E11.9", "I21.4")]
    assert second(*lines)["codes"] == ["condition:E119", "condition:I214", "condition:I25"]
    assert "condition:N17" in second(line(100, "I25", code2="N17"))["codes"]


@pytest.mark.parametrize("reversal", [fill(100, "B1", -10.0), fill(112, "B1", -10.0), fill(100, "B1", days_supply=-30)])
def test_a_reversed_fill_is_no_exposure(reversal):
    assert second(reversal, fill(50, "B1", id=3) | {"code": "C1"}) is None
    moved = second(reversal, fill(120, "A1"))
    assert (moved["treatment"], moved["index_date"]) == ("new", day(120))


def test_an_adjustment_is_no_exposure_and_no_event():
    row = second(fill(90, "A1", -4.0), line(130, "I21.4", amount=-4.0))
    assert (row["treatment"], *ending(row)) == ("old", 100, 0)


def test_a_fill_that_is_paid_again_or_only_adjusted_stands():
    assert second(fill(100, "B1", -10.0), fill(100, "B1"))["index_date"] == day(100)
    assert second(fill(100, "B1", -3.0))["index_date"] == day(100)
    assert second(fill(100, "B1", -3.0, days_supply=-10))["index_date"] == day(100)
    assert second(fill(130, "B1"), fill(131, "B1", -10.0))["index_date"] == day(100)


@pytest.mark.parametrize("amount", [-8.0, 0.0, None])
def test_a_negative_supply_takes_back_a_fill_whatever_its_amount(amount):
    assert second(fill(102, "B1", amount, days_supply=-30), fill(120, "A1"))["index_date"] == day(120)


def test_a_negative_supply_is_no_flaw():
    warnings = build(fill(130, "B1"), fill(130, "B1", -10.0, days_supply=-30)).warnings
    assert "dirty_claims" not in [warning.code for warning in warnings]


@pytest.mark.parametrize("times_paid", [1, 2])
def test_a_reversal_that_was_sent_twice_leaves_an_earlier_fill_alone(times_paid):
    refill = [fill(130, "B1")] * times_paid + [fill(131, "B1", -10.0)] * 2
    row = second(*refill, follow_up={"kind": "on_treatment"})
    assert (row["index_date"], row["time"]) == (day(100), 29 + 30)


def test_a_reversed_claim_is_no_event_and_one_that_is_paid_again_counts_once():
    voided = line(150, "I21.4"), line(150, "I21.4", amount=-10.0)
    assert ending(second(*voided)) == (100, 0)
    for kind, total in (("count", 1), ("amount", 10)):
        outcome = {"sum": kind, "days": 90, "condition": ["I21*"]}
        assert second(*voided, line(150, "I21.4"), outcome=outcome)["outcome"] == total


@pytest.mark.parametrize(
    ("died", "data_end", "expected"),
    [(150, 300, (50, 1)), (100, 300, (0, 1)), (262, 300, (162, 1)), (263, 300, (100, 0)), (220, 210, (100, 0))],
)
def test_death_is_an_event_on_the_index_date_and_soon_after_coverage_too(died, data_end, expected):
    assert ending(second(died=died, data_end=day(data_end))) == expected


def test_otherwise_death_competes_and_is_followed_past_the_event():
    outcome = {"condition": ["I21*"], "death": False}
    assert ending(second(died=150, outcome=outcome)) == (50, 2)
    assert build(outcome=outcome).settings["competing_labels"] == [2]
    row = second(line(110, "I21.4"), died=150, outcome=outcome)
    assert (*ending(row), row["death_time"], row["died"]) == (10, 1, 50, 1)


def test_a_longer_gap_between_refills_gets_as_long_a_grace():
    assert ending(second(follow_up={"kind": "on_treatment", "gap_days": 50})) == (29 + 50, 0)
