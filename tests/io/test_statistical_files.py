"""The dates, value labels and missing values of statistical files, and files that are not read."""

import gzip
import pickle
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.config.locations import Source
from earl_spark.data.request import Request
from earl_spark.io.tables import read_table
from tests.support import ONE_CANDIDATE, PARAMETRIC, ROOT, coefficients, run_command, whole, write_conf

SAMPLES = ROOT / "tests/io/samples"
ROWS = 200
RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame(
    {
        "id": np.arange(ROWS),
        "drug": np.arange(ROWS) % 2,
        "age": RNG.integers(80, 91, ROWS),
        "sex": RNG.integers(1, 3, ROWS),
        "days": RNG.integers(1, 400, ROWS),
        "died": RNG.integers(0, 2, ROWS),
    }
)
SETTINGS = {"treatment": "drug", "better": "higher", "covariates": ["age"], "rule": ONE_CANDIDATE, "engine": "local"}
SETTINGS |= PARAMETRIC | {"id": "id"}
CENSORED = SETTINGS | {"time": "days", "event": "died", "horizon": 180}
VISITS = {
    "id": [1, 2, 3, 4],
    "site": [10, 20, 10, None],
    "stage": [1, 2, None, 1],
    "plan": ["Santé", "PPO", None, "PPO"],
    "smoker": [True, None, False, True],
    "ldl": [101.5, None, None, 0],
    "seen": ["2020-01-31", None, "1950-01-01", "9999-12-31"],
    "admitted": ["2020-01-31 23:30:00", None, "2020-07-01", None],
    "stay": [0.5, None, 1.5, 2],
    "member": [9007199254740993, None, 1, 2],
    "sex": ["Male", "Female", None, None],
    "died": ["Alive", "Dead", None, "Dead"],
}


def read(path, names, **options):
    return read_table(Source(path=path, options=options), Request({"the test": names}))


def values(path, names, **options):
    return read(path, names, **options).table.select(names).to_pydict()


@pytest.mark.parametrize("name", ["visits.rds", "workspace.rda"])
def test_what_r_wrote(name):
    assert values(SAMPLES / name, list(VISITS)) == VISITS
    assert read(SAMPLES / name, list(VISITS)).categories == {"site", "sex", "died"}


def test_a_workspace_names_its_tables_where_the_choice_is_open():
    with pytest.raises(InputError, match=r"'codebook', 'visits'. Choose the table with source\.options\.member"):
        read(SAMPLES / "workspace.rda", ["id"])
    assert values(SAMPLES / "workspace.rda", ["id"], member="codebook") == {"id": [1, 2]}


def test_a_sas_table():
    names = ["id", "plan", "ldl", "seen"]
    assert values(SAMPLES / "visits.sas7bdat", names) == {name: VISITS[name] for name in names}


def test_sas_value_labels_come_from_a_catalog():
    pyreadstat.write_xport(pd.DataFrame({"sex": [1.0, 2.0]}), "c.xpt", variable_format={"sex": "SEXF8."})
    assert values("c.xpt", ["sex"]) == {"sex": [1, 2]}
    assert values("c.xpt", ["sex"], catalog=str(SAMPLES / "formats.sas7bcat")) == {"sex": ["Male", "Female"]}


def test_sas_dates_in_any_format():
    formats = {"a": "DATE9.", "b": "YYMMDD10.", "c": "E8601DA10.", "d": "WORDDATE18.", "e": "MONYY7."}
    frame = pd.DataFrame({name: [21945.0] for name in formats}).assign(f=21945 * 86400 + 61.0, g=21945.0)
    pyreadstat.write_xport(frame, "c.xpt", variable_format=formats | {"f": "DTDATE9.", "g": "BEST12."})
    expected = {name: ["2020-01-31"] for name in formats} | {"f": ["2020-01-31 00:01:01"], "g": [21945]}
    assert values("c.xpt", list(frame)) == expected


def test_an_spss_portable_file():
    pyreadstat.write_por(pd.DataFrame({"seen": [date(2020, 1, 31), None], "n": [9.5, 1]}), "no-suffix")
    assert values("no-suffix", ["seen", "n"]) == {"seen": ["2020-01-31", None], "n": [9.5, 1]}


def test_spss_dates_and_durations():
    frame = pd.DataFrame({"seen": [date(2020, 1, 31), None], "stay": [36 * 3600.0, 0], "n": [9.0, 1]})
    pyreadstat.write_sav(frame, "no-suffix", variable_format={"stay": "DTIME11"})
    assert values("no-suffix", ["seen", "stay", "n"]) == {"seen": ["2020-01-31", None], "stay": [1.5, 0], "n": [9, 1]}


def test_declared_and_special_missing_values():
    frame = pd.DataFrame({"id": range(4), "ldl": [1.5, 999, -3, 2]})
    pyreadstat.write_sav(frame, "c.sav", missing_ranges={"ldl": [999, {"lo": -9, "hi": -1}]})
    special = pd.DataFrame({"id": range(4), "ldl": [1.5, "a", "b", 2.0]})
    labels = {"ldl": {"a": "Refused"}}
    pyreadstat.write_dta(special, "c.dta", missing_user_values={"ldl": ["a", "b"]}, variable_value_labels=labels)
    assert values("c.sav", ["ldl"]) == values("c.dta", ["ldl"]) == {"ldl": [1.5, None, None, 2]}


@pytest.mark.parametrize(
    ("labels", "flipped", "settings"),
    [
        ({"died": {0: "Alive", 1: "Dead"}}, False, {}),
        ({"died": {0: "Well", 1: "Relapse"}}, False, {}),
        ({"died": {0: "Dead", 1: "Alive"}}, True, {}),
        ({"died": {0: "Relapse", 1: "Censored"}}, True, {"event_label": "relapse"}),
        ({"died": {0: "Relapse", 1: "Censored"}}, True, {"event_label": 0}),
        ({"drug": {0: "Placebo", 1: "Statin"}}, False, {}),
        ({"drug": {0: "Placebo", 1: "Statin"}}, False, {"treated": "Statin"}),
        ({"drug": {0: "Placebo", 1: "Statin"}}, False, {"treated": 1}),
        ({"age": {90: "90 or older"}, "days": {1: "The first"}}, False, {}),
    ],
)
def test_value_labels_do_not_change_the_rule(labels, flipped, settings):
    pyreadstat.write_dta(TRIAL.assign(died=TRIAL["died"] ^ flipped), "c.dta", variable_value_labels=labels)
    result = earl_spark.fit("c.dta", **CENSORED | settings)
    np.testing.assert_allclose(coefficients(result), coefficients(earl_spark.fit(TRIAL, **CENSORED)), rtol=1e-7)


@pytest.mark.parametrize("column", ["drug", "died"])
def test_the_label_of_a_one_that_decides_is_shown(column):
    pyreadstat.write_dta(TRIAL, "c.dta", variable_value_labels={column: {0: "Active", 1: "Other"}})
    for settings in (CENSORED, SETTINGS | {"outcome": "died"}):
        assert "1 = 'Other'" in str(earl_spark.fit("c.dta", **settings))


def test_numerals_that_were_encoded_are_the_values():
    TRIAL.astype({"days": str, "age": str}).astype({"days": "category", "age": "category"}).to_stata("c.dta")
    result = earl_spark.fit("c.dta", **CENSORED)
    np.testing.assert_allclose(coefficients(result), coefficients(earl_spark.fit(TRIAL, **CENSORED)), rtol=1e-7)


def test_a_label_of_a_few_rows_is_not_shown():
    frame = TRIAL.assign(age=TRIAL["age"].mask(TRIAL.index < 3, 104))
    pyreadstat.write_sav(frame, "c.sav", variable_value_labels={"age": {104: "MARKER"}})
    result = earl_spark.fit("c.sav", **CENSORED)
    assert "value_labels_unread" in [warning.code for warning in result.warnings]
    assert "MARKER" not in str(result.summary)


def test_text_codes_with_labels():
    frame = TRIAL.assign(sex=TRIAL["sex"].map({1: "M", 2: "F"}).astype(object))
    pyreadstat.write_sav(frame, "c.sav", variable_value_labels={"sex": {"M": "Male", "F": "Female"}})
    assert values("c.sav", ["sex"]) == {"sex": frame["sex"].tolist()}
    assert whole(earl_spark.fit("c.sav", **CENSORED, filter="sex <> 'Male'"))["n"] == (TRIAL["sex"] == 2).sum()


def test_a_quoted_code_in_a_condition_is_not_taken_for_a_label():
    pyreadstat.write_sav(TRIAL, "c.sav", variable_value_labels={"sex": {1: "Male", 2: "Female"}})
    with pytest.raises(InputError, match="compares column 'sex' with text"):
        earl_spark.fit("c.sav", **CENSORED, never_treat="sex = '2'")


@pytest.mark.parametrize("label", ["Censored", "Still alive", "Progression-free"])
def test_labels_that_contradict_the_event_are_not_passed_over(label):
    pyreadstat.write_dta(TRIAL, "c.dta", variable_value_labels={"died": {0: "Relapse", 1: label}})
    with pytest.raises(InputError, match=r"Set event_label .*'Relapse'"):
        earl_spark.fit("c.dta", **CENSORED)


def test_a_labelled_number_is_pointed_out_until_it_is_declared_missing(capsys):
    unknown = TRIAL.index < 30
    frame = TRIAL.assign(age=TRIAL["age"].mask(unknown, 999))
    pyreadstat.write_sav(frame, "c.sav", variable_value_labels={"age": {999: "Unknown"}})
    assert "999 = 'Unknown'" in str(earl_spark.fit("c.sav", **CENSORED))
    earl_spark.fit(TRIAL, **CENSORED).rule.save("rule.json")
    assert "999 = 'Unknown'" in run_command(capsys, "score", "rule.json", "c.sav", "out", "--set", "engine=local")[1]
    for marker in (999, "unknown"):
        result = earl_spark.fit("c.sav", **CENSORED, missing_values=[marker], missing="drop")
        assert whole(result)["n"] == ROWS - 30
        assert "999 = " not in str(result)
        with pytest.warns(earl_spark.DataWarning, match="missing in 2 rows"):
            result.rule.recommend(pd.DataFrame({"age": ["999", "Unknown", "85"]}))


@pytest.mark.parametrize("predicate", ["sex = 2", "sex = 'female'", "sex IN (2, 3)", "sex <> '1'"])
def test_a_filter_takes_codes_or_labels(predicate):
    pyreadstat.write_sav(TRIAL, "c.sav", variable_value_labels={"sex": {1: "Male", 2: "Female"}})
    assert whole(earl_spark.fit("c.sav", **CENSORED, filter=predicate))["n"] == (TRIAL["sex"] == 2).sum()


def test_a_rule_on_codes_scores_a_labelled_file(capsys):
    rule = earl_spark.fit(TRIAL, **CENSORED | {"covariates": ["age", "sex"]}, categorical="sex").rule
    rule.save("rule.json")
    pyreadstat.write_sav(TRIAL, "c.sav", variable_value_labels={"sex": {1: "Male", 2: "Female"}})
    assert run_command(capsys, "score", "rule.json", "c.sav", "out.csv", "--set", "engine=local")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["score"], rule.recommend(TRIAL)["score"])


def archive_of(**members):
    with zipfile.ZipFile("archive", "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return Path("archive").read_bytes()


CSV = TRIAL.to_csv(index=False)
UNREAD = {
    "old.xls": (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), r"old Excel workbook \(\.xls\)"),
    "c.xpt": (lambda: b"**COMPRESSED** " * 10, "CPORT"),
    "c.pkl": (lambda: pickle.dumps(TRIAL), "pickle"),
    "c.pdf": (lambda: b"%PDF-1.7\n\xe2\xe3\xcf\xd3", "PDF"),
    "c.db": (lambda: b"SQLite format 3\0" + bytes(99), "SQLite"),
    "c.arff": (lambda: b"% comment\n@RELATION trial\n", "ARFF"),
    "c.html": (lambda: TRIAL.to_html().encode(), "HTML"),
    "c.ods": (lambda: archive_of(content_xml="<a/>"), "OpenDocument"),
    "c.tar.gz": (lambda: gzip.compress(bytes(257) + b"ustar\0" + bytes(300)), "tar archive"),
    "c.bin": (lambda: np.random.default_rng(0).bytes(5000), "not text"),
    "two.zip": (lambda: archive_of(a_csv=CSV, b_csv=CSV), r"'a.csv', 'b.csv'\. Choose"),
    "damaged-table.zip": (lambda: archive_of(a_csv=CSV + "1,2\n", b_csv="age\n1\n"), "Choose the table"),
    "inner.zip": (lambda: archive_of(c_parquet="PAR1"), "parquet file within a zip"),
    "empty.zip": (archive_of, "is empty"),
    "cut.zip": (lambda: archive_of(a_csv=CSV)[:-50], "as a zip archive"),
    "cut.rds": (lambda: (SAMPLES / "visits.rds").read_bytes()[:-50], "cut short"),
    "cut.sas7bdat": (lambda: (SAMPLES / "visits.sas7bdat").read_bytes()[:2000], "as SAS"),
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_format_that_is_not_read_is_named(name):
    content, message = UNREAD[name]
    Path(name).write_bytes(content())
    with pytest.raises(InputError, match=message) as caught:
        earl_spark.fit(name, **CENSORED)
    assert "UTF-8" not in str(caught.value)


UNITS = ",,years,,days,\n"
HEADER, _, BODY = CSV.partition("\n")


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (f"{HEADER}\n{UNITS}{BODY}", "units_row"),
        (f"{HEADER}\nPatient,Arm,Age at entry,Sex,Follow-up,Died\n{BODY}", "units_row"),
        (f"{CSV}Total,,,,,{TRIAL['died'].sum()}\n", "totals_row"),
        (CSV + ",".join(map(str, TRIAL.sum())) + "\n", "totals_row"),
        (f"{HEADER}\n{UNITS}{BODY}Mean,,85.1,,,\n", "units_row"),
    ],
    ids=["units", "labels", "total", "sums", "both"],
)
def test_a_row_that_is_no_patient_is_named(content, code, capsys):
    Path("c.csv").write_text(content)
    pd.read_csv("c.csv").to_excel("c.xlsx", index=False)
    for data in ("c.csv", "c.xlsx", pd.read_csv("c.csv")):
        with pytest.raises(InputError) as caught:
            earl_spark.fit(data, **CENSORED)
        assert caught.value.details[0].code == code
    status, _, err = run_command(capsys, "check", write_conf(source="c.csv", **CENSORED))
    assert (status, code.replace("_", " ") in err) == (2, True)


def test_a_totals_row_that_passes_for_a_patient_is_refused_and_in_scoring_pointed_out(capsys):
    Path("c.csv").write_text(f"{CSV}Median,1,85,1,200,1\n")
    with pytest.raises(earl_spark.InputError, match="totals row"):
        earl_spark.fit("c.csv", **CENSORED)
    earl_spark.fit(TRIAL, **CENSORED).rule.save("rule.json")
    assert "totals row" in run_command(capsys, "score", "rule.json", "c.csv", "out", "--set", "engine=local")[1]


def test_a_refusal_for_another_cause_blames_no_row():
    frame = TRIAL.assign(drug=TRIAL["drug"].mask(TRIAL.index == 0))
    frame.insert(0, "surgery", np.where(TRIAL.index % 2, "Total hip", "Partial"))
    with pytest.raises(InputError) as caught:
        earl_spark.fit(frame, **CENSORED)
    assert [problem.code for problem in caught.value.details] == ["missing_values"]
