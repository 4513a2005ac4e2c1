"""An event or a time gives the same result however it is written, and an ambiguous one is refused."""

from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.data.events import EventColumn
from tests.support import ONE_CANDIDATE, PARAMETRIC, coefficients, run_command, summary_of, to_spark, whole, write_conf

ROWS = 400
SETTINGS = {"id": "id", "treatment": "a", "better": "higher", "covariates": ["age"], "rule": ONE_CANDIDATE} | PARAMETRIC
CENSORED = SETTINGS | {"time": "days", "event": "bleed", "horizon": 90}


def trial():
    rng = np.random.default_rng(0)
    a = np.arange(ROWS) % 2
    until_event, until_lost = rng.exponential(np.where(a, 40, 300)), rng.uniform(60, 200, ROWS)
    days = np.ceil(np.minimum(until_event, until_lost))
    start = pd.Timestamp("2019-12-01") + pd.to_timedelta(rng.integers(0, 400, ROWS), "D")
    columns = {"id": np.arange(ROWS), "a": a, "age": rng.normal(70, 8, ROWS), "days": days}
    columns |= {"bleed": 1 * (until_event <= until_lost), "start": start, "end": start + pd.to_timedelta(days, "D")}
    return pd.DataFrame(columns)


TRIAL = trial()
PERIOD = {"start": "start", "end": "end"}


@cache
def plain():
    return earl_spark.fit(TRIAL, **CENSORED)


def assert_same(result):
    assert whole(result)["ate"] == pytest.approx(whole(plain())["ate"], rel=1e-7)
    np.testing.assert_allclose(coefficients(result), coefficients(plain()), rtol=1e-6)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("censored", "event", "label"),
    [
        ("N", "Y", None),
        ("no", " YES", None),
        ("Alive", "Dead", None),
        (False, True, None),
        (1, 0, 0),
        (1.0, 2.0, "2"),
        (True, False, False),
        ("0:LIVING", "1:DECEASED", "1:deceased"),
    ],
)
def test_an_event_in_any_spelling(censored, event, label):
    result = earl_spark.fit(
        TRIAL.assign(bleed=np.where(TRIAL["bleed"], event, censored)), **CENSORED, event_label=label
    )
    assert_same(result)
    assert result.summary["data"]["fingerprint"] == plain().summary["data"]["fingerprint"]


def test_cdisc_censoring_is_refused_until_the_settings_say_what_it_means(capsys):
    adam = TRIAL.assign(CNSR=1 - TRIAL["bleed"])
    settings = CENSORED | {"event": "CNSR"}
    with pytest.raises(InputError, match=r"'CNSR' suggests that 1 or yes means censored.*Set event_label"):
        earl_spark.fit(adam, **settings)
    adam.to_csv("adtte.csv", index=False)
    status, *printed = run_command(capsys, "check", write_conf(source="adtte.csv", engine="local", **settings))
    assert status == 2
    assert "event_label" in "".join(printed)
    assert_same(earl_spark.fit(adam, **settings, event_label=0))

    with_reasons = adam.assign(CNSR=adam["CNSR"] * (1 + adam["id"] % 3))
    with pytest.raises(InputError, match="event_label"):
        earl_spark.fit(with_reasons, **settings)
    with pytest.raises(InputError, match=r"competing_labels: \[\]"):
        earl_spark.fit(with_reasons, **settings, event_label=0)
    assert_same(earl_spark.fit(with_reasons, **settings, event_label=0, competing_labels=[]))


def with_statuses(event, *others):
    return {"bleed": np.where(TRIAL["bleed"], event, np.resize(others, ROWS))}


def test_which_names_suggest_censoring():
    suggestive = ["CNSR", "os_cnsr", "cens", "Censored", "isCensored", "alive_1y", "event_free"]
    others = ["event", "status", "census_death", "license_lost", "uncensored", "not_censored"]
    assert [name for name in suggestive + others if EventColumn(name, None).name_suggests_censoring] == suggestive


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            {"censored": np.where(TRIAL["bleed"], "N", "Y")},
            {"event": "censored"},
            "'censored' suggests .*Set event_label",
        ),
        (with_statuses(1, 0, 2), {}, "Set event_label .*competing_labels"),
        (with_statuses(1, 0, 2), {"event_label": 1}, "Besides the event, .*competing_labels"),
        (with_statuses("stroke", "Died"), {"event_label": "stroke"}, "has 'died'.*competing_labels"),
        (with_statuses("event", "died", "censored"), {}, "tells deaths from other events"),
        (with_statuses("yes", "died", "no"), {"competing_labels": ["dead"]}, "tells deaths from other events"),
        (with_statuses("mi", "died", "left"), {"event_label": "mi", "competing_labels": ["dead"]}, "No row .*spelling"),
        ({}, {"event_label": 1, "competing_labels": [1]}, "among the competing_labels"),
        ({"died": 1}, {"death": "died"}, "death and death_time go together"),
        ({"died": 0, "years": TRIAL["days"] / 365}, {"death": "died", "death_time": "years"}, "in one unit"),
        ({"died": 2, "until": 999}, {"death": "died", "death_time": "until"}, "'died', must be 1 for a death"),
        (
            {"days": TRIAL["days"].clip(upper=90), "bleed": TRIAL["bleed"] | (TRIAL["days"] >= 90)},
            {"measure": "event_free"},
            "Nobody is seen to be event-free",
        ),
        ({"bleed": np.where(TRIAL["bleed"], "major", "minor")}, {}, "Set event_label .*'major'"),
        ({}, {"event_label": "yes"}, "Set event_label .*, not 'yes'"),
        ({"bleed": np.where(TRIAL["id"] < 3, None, "Y")}, {}, "'bleed' is missing in 3 rows"),
        ({}, {"event": "end"}, "'end' holds dates"),
        ({}, {"time": "end"}, r"time: \{start"),
        ({}, {"time": {"start": "end", "end": "start"}}, "negative"),
        ({}, {"time": {"start": "start"}}, "'time.end' is required"),
        ({}, {"time": PERIOD | {"format": "%m/%Y"}}, "the day, the month and the year"),
        ({}, {"time": PERIOD | {"format": "%d/%m/%Y %H:%m"}}, "once each"),
        ({"end": "9999-12-31"}, {"time": PERIOD}, "'end' .* put the end of the data there"),
        ({"end": date(9999, 12, 31)}, {"time": PERIOD}, "'end' has dates after the year 2200"),
        ({}, {"time": PERIOD, "covariates": ["age", "end"]}, "'end' is the time.end"),
        ({"end": TRIAL["end"].mask(TRIAL["id"] < 5)}, {"time": PERIOD}, "missing in 5 rows"),
        ({"end": TRIAL["end"].dt.strftime("%d/%m/%Y")}, {"time": PERIOD}, "'end' holds values .* time.format"),
        ({"end": 1.7e9 + TRIAL["days"]}, {"time": PERIOD}, "'end' holds values that are no dates"),
        ({"end": 22_000 + TRIAL["days"]}, {"time": PERIOD}, "one holds dates and the other numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unclear_event_or_time_is_refused(change, settings, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(TRIAL.assign(**change), **CENSORED | settings)


@pytest.mark.parametrize(
    ("write", "date_format"),
    [
        (lambda dates: dates, None),
        (lambda dates: dates.dt.date, None),
        (lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), None),
        (lambda dates: dates.dt.strftime("%Y-%m-%d"), None),
        (lambda dates: (dates + pd.Timedelta("7h 1s")).dt.strftime("%Y-%m-%dT%H:%M:%S"), None),
        (lambda dates: dates.dt.strftime("%d%b%Y").str.upper(), None),
        (lambda dates: dates.dt.strftime("%B %d, %Y"), None),
        (lambda dates: dates.dt.strftime("%Y%m%d").astype(int), None),
        (lambda dates: (dates - pd.Timestamp("1960-01-01")).dt.days, None),
        (lambda dates: dates.dt.strftime("%d/%m/%Y"), "%d/%m/%Y"),
    ],
)
def test_a_time_from_two_dates(write, date_format):
    cohort = TRIAL.assign(start=write(TRIAL["start"]), end=write(TRIAL["end"]))
    cohort.to_csv("cohort.csv", index=False)
    for data in (cohort, "cohort.csv"):
        assert_same(earl_spark.fit(data, **CENSORED | {"time": PERIOD | {"format": date_format}}, engine="local"))


def test_a_change_of_the_clocks_takes_no_hour_from_a_day():
    local = {name: TRIAL[name].dt.tz_localize("America/New_York") for name in PERIOD}
    assert_same(earl_spark.fit(TRIAL.assign(**local), **CENSORED | {"time": PERIOD}))


def test_a_duration_counts_in_days():
    assert whole(earl_spark.fit(TRIAL.assign(t=TRIAL["end"] - TRIAL["start"]), **CENSORED, filter="t > 9"))["n"] == sum(
        TRIAL["days"] > 9
    )
    assert_same(earl_spark.fit(TRIAL.assign(days=TRIAL["end"] - TRIAL["start"]), **CENSORED))


def test_spark_reads_events_and_times_alike(spark):
    written = TRIAL.assign(
        start=TRIAL["start"].dt.date, end=TRIAL["end"].dt.date, bleed=np.where(TRIAL["bleed"], "a", "b")
    )
    frame = to_spark(spark, written).selectExpr("*", "end - start AS followed")
    assert_same(earl_spark.fit(frame, **CENSORED | {"time": "followed"}, event_label="a"))


@pytest.mark.thorough
def test_every_summary_names_and_counts_the_event(capsys):
    events = int(TRIAL["bleed"].sum())
    expected = {"event": "bleed", "n_events": events, "n_censored": ROWS - events}
    sentence = f"{events} rows end in the event (bleed), and {ROWS - events} are censored."
    assert sentence in str(plain())
    assert sentence in plain()._repr_html_()
    TRIAL.to_csv("cohort.csv", index=False)
    conf = write_conf(source="cohort.csv", engine="local", **CENSORED | {"time": PERIOD})
    weights = summary_of(capsys, "weights", conf)
    trained = summary_of(capsys, "train", conf, "--weights", weights["run_dir"])
    for summary in (plain().summary, weights, trained, summary_of(capsys, "evaluate", conf, "--guideline", "age > 70")):
        assert expected.items() <= summary["data"].items()
    steps = {step["step"]: step["rows"] for step in summary_of(capsys, "check", conf)["steps"]}
    assert (steps["ending in the event (bleed)"], steps["censored"]) == (events, ROWS - events)


def test_a_few_censored_rows_are_not_counted_in_the_report():
    result = earl_spark.fit(TRIAL.assign(bleed=TRIAL["id"] >= 7), **CENSORED)
    assert result.summary["data"]["n_censored"] == 7
    assert "rows end in the event" not in str(result) + result._repr_html_()


def test_outcome_label_picks_one_of_many():
    readmitted = np.random.default_rng(1).choice(["NO", ">30", "<30"], ROWS)
    cohort = TRIAL.assign(readmitted=readmitted)
    result = earl_spark.fit(cohort, **SETTINGS, outcome="readmitted", outcome_label="<30")
    assert whole(result)["value"]["observed"]["estimate"] == pytest.approx(np.mean(readmitted == "<30"))
    (warning,) = [warning for warning in result.warnings if warning.code == "labels_count_as_zero"]
    assert "'NO'" in warning.message
    assert "'>30'" in warning.message
    with pytest.raises(InputError, match=r"Set outcome_label .*'<30'"):
        earl_spark.fit(cohort, **SETTINGS, outcome="readmitted")
    with pytest.raises(InputError, match=r"'Unknown', which would count as 0.*missing_values"):
        earl_spark.fit(cohort.replace(">30", "Unknown"), **SETTINGS, outcome="readmitted", outcome_label="<30")
