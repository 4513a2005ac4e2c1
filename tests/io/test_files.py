"""A file gives the same rule and scores however it was saved, or a message that names the cause."""

import gzip
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.io.settings_file import load_settings
from earl_spark.study.claims import claims_cohort
from tests.support import PARAMETRIC, coefficients, run_command, summary_of, write_conf

COHORT = (
    claims_cohort(400)
    .rename(columns={"member_id": "id", "cost_12m": "cost"})
    .replace({"plan": {"HMO": "Santé", "Medicare Advantage": "Medicare, MA"}})
    .assign(zip=lambda df: np.where(df["sex"] == "F", "00501", "10501"), share=lambda df: (df["age"] / 128).round(3))
)[["id", "drug", "cost", "age", "ldl", "plan", "zip", "share"]]
SETTINGS = PARAMETRIC | {
    "id": "id",
    "treatment": "drug",
    "treated": "high_intensity",
    "outcome": "cost",
    "better": "lower",
}
SETTINGS |= {
    "covariates": ["age", "ldl", "plan", "zip", "share"],
    "filter": "plan != 'PPO'",
    "rule": {"lambdas": [0.1]},
}


def text(frame=COHORT, **options):
    return frame.to_csv(index=False, **options)


def shouted(frame):
    odd = frame.index % 3 == 0
    return frame.assign(**{name: frame[name].mask(odd, " " + frame[name].str.upper()) for name in ("drug", "plan")})


def decomposed(frame):
    return frame.assign(plan=frame["plan"].mask(frame.index % 2 == 0, frame["plan"].str.normalize("NFD")))


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Statin cohort"]}).to_excel(book, sheet_name="Notes")
        COHORT.to_excel(book, sheet_name="Cohort", startrow=2, startcol=1, index=False)


def german(amount):
    return f"{amount:,.2f} €".translate(str.maketrans(",.", ".,"))


FORMS = {
    "bom.csv": lambda: text().encode("utf-8-sig"),
    "utf16.txt": lambda: text(sep="\t").encode("utf-16"),
    "windows.csv": lambda: text(lineterminator="\r\n").encode("cp1252"),
    "mac.csv": lambda: text(lineterminator="\r").encode(),
    "decimal-comma.csv": lambda: text(sep=";", decimal=",").encode(),
    "euros.csv": lambda: text(COHORT.assign(cost=COHORT["cost"].map(german)), sep=";", decimal=",").encode(),
    "dollars.csv": lambda: text(COHORT.assign(cost=COHORT["cost"].map("${:,.2f}".format))).encode(),
    "percent.csv": lambda: text(COHORT.assign(share=COHORT["share"].map("{:.1%}".format))).encode(),
    "spaces.txt": lambda: text(sep=" ", na_rep=".", quoting=2).replace('" "', '"   "').encode(),
    "from-r.txt": lambda: COHORT.rename(index=str).to_csv(sep=" ", na_rep="NA", quoting=2, index_label=False).encode(),
    "title.csv": lambda: (
        "Statin cohort, 2024\nsep=,\n\n" + text(na_rep="NULL").replace("\nM000000010", "\n,,,,,,,\n\n \nM000000010")
    ).encode(),
    "letter-case.csv": lambda: text(shouted(COHORT).rename(columns=lambda name: f" {name.title()} ")).encode(),
    "zipped.csv.gz": lambda: gzip.compress(text().encode()),
    "no-suffix": lambda: text(sep="|").encode(),
}
WRITERS = {
    "book.xlsx": workbook,
    "accents.xlsx": lambda path: decomposed(COHORT).to_excel(path, index=False),
    "stata.dta": lambda path: COHORT.to_stata(path, write_index=False, version=118),
    "sas.xpt": lambda path: pyreadstat.write_xport(COHORT, path, file_format_version=5),
}


@cache
def clean():
    return earl_spark.fit(COHORT, **SETTINGS)


@pytest.mark.parametrize("name", [*FORMS, *WRITERS])
def test_every_form_gives_the_same_rule_and_scores(name, capsys):
    Path(name).write_bytes(FORMS[name]()) if name in FORMS else WRITERS[name](name)
    result = earl_spark.fit(name, **SETTINGS, engine="local")
    assert result.rule.features[2:4] == clean().rule.features[2:4]
    np.testing.assert_allclose(coefficients(result), coefficients(clean()), rtol=1e-7)
    clean().rule.save("rule.json")
    summary_of(capsys, "score", "rule.json", name, "scores", "--set", "engine=local")
    with pytest.warns(earl_spark.DataWarning):
        np.testing.assert_allclose(
            pd.read_parquet("scores")["score"], clean().rule.recommend(COHORT)["score"], atol=1e-9
        )


def test_spark_reads_untidy_parts_alike(spark, capsys):
    Path("parts").mkdir()
    untidy = shouted(COHORT).assign(cost=COHORT["cost"].map(german)).rename(columns=str.upper)
    for number, part in enumerate([untidy.iloc[:200], untidy.iloc[200:]]):
        Path(f"parts/{number}.csv").write_bytes(
            (text(part, sep=";", decimal=",", lineterminator="\r\n") + ";;;;;;;\r\n").encode("utf-8-sig")
        )
    np.testing.assert_allclose(coefficients(earl_spark.fit("parts", **SETTINGS)), coefficients(clean()), rtol=1e-7)
    Path("parts/2.csv").write_text(text(untidy.head(1), sep=";", decimal=",") + "MARKER;high_intensity\n")
    status, _, err = run_command(capsys, "train", write_conf(source="parts", **SETTINGS))
    assert (status, "does not fit" in err, "MARKER" in err) == (2, True, False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(COHORT.astype({"ldl": object}).replace({"ldl": {135.0: "pending"}})), "'ldl' holds numbers, but"),
        (
            text(
                COHORT.assign(
                    cost=[f"{amount:,}" for amount in range(1000, 1000 + len(COHORT))], ldl=COHORT["age"], share=1
                ),
                sep=";",
            ),
            "thousands or decimals",
        ),
        (text(COHORT.assign(age="1/31/2020")), "'age' holds dates"),
        (text(COHORT.assign(age="2020-01-31")), "'age' holds dates"),
        (text()[:-8], r"line \d+ has \d cells"),
        (text() + 'M1,high_intensity,1,2,3,PPO,00501,"0.5\n', "quote at line"),
        (text(header=False), "that it has a header"),
        (text(COHORT.head(0)), "no rows"),
        (text().replace("share", "age", 1), "2 columns named 'age'"),
        ("", "is empty"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_an_ambiguous_or_broken_file_is_refused(content, message):
    Path("cohort.csv").write_text(content)
    with pytest.raises(InputError, match=message) as caught:
        earl_spark.fit("cohort.csv", **SETTINGS, engine="local")
    assert "M0000" not in str(caught.value)


def test_a_code_page_that_cannot_be_told_must_be_named():
    cyrillic = text(COHORT.replace({"plan": {"Santé": "Здоровье"}})).encode("cp1251")
    for content in (text().encode() + b"\xff", cyrillic):
        Path("cohort.csv").write_bytes(content)
        with pytest.raises(InputError, match=r"source\.options\.encoding"):
            earl_spark.fit("cohort.csv", **SETTINGS, engine="local")
    result = earl_spark.fit(
        source={"path": "cohort.csv", "options": {"encoding": "cp1251"}}, **SETTINGS, engine="local"
    )
    assert "Здоровье" in result.rule.features[2].levels


def test_settings_keep_their_labels():
    lines = "treatment: 'on'\ntreated: No\noutcome: y\noutcome_label: 007\nbetter: lower\n"
    lines += "covariates: [off, 1.10, 2020]\nmlflow: no\n"
    Path("conf.yaml").write_bytes(lines.replace("\n", "\r\n").encode("utf-8-sig"))
    settings = load_settings("conf.yaml")
    assert (settings.treated, settings.outcome_label, settings.covariates) == ("No", "007", ("off", "1.10", "2020"))
    assert settings.mlflow is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: " + "[" * 5000, "nested too deeply"),
        ("a: &a [*a]", "limited to"),
        ("".join(f"k{j}: &k{j} [{', '.join([f'*k{j - 1}' if j else '1'] * 9)}]\n" for j in range(12)), "limited to"),
        ("#" * 2_000_000, "larger than the limit"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("seed: 1\nseed: 2", "given twice"),
    ],
    ids=lambda value: value[:20],
)
def test_settings_past_a_limit(content, message):
    Path("conf.yaml").write_text(content)
    with pytest.raises(InputError, match=message):
        load_settings("conf.yaml")


def test_check_shows_the_reading_and_lists_every_problem(engine, capsys):
    COHORT.to_csv("cohort.csv", index=False)
    conf = write_conf(source="cohort.csv", engine=engine, **SETTINGS, missing="drop")
    check, kept = summary_of(capsys, "check", conf), COHORT[COHORT["plan"] != "PPO"].dropna()
    assert [step["rows"] for step in check["steps"]] == [
        len(COHORT),
        (COHORT["plan"] != "PPO").sum(),
        len(kept),
        (kept["drug"] == "high_intensity").sum(),
    ]
    assert {column["name"]: column["holds"] for column in check["columns"]}["zip"] == "text"
    status, _, err = run_command(
        capsys,
        "check",
        conf,
        "--set",
        "covariates=[age, lld, id, ldl]",
        "--set",
        "treated=statin",
        "--set",
        "missing=error",
    )
    assert status == 2
    assert all(
        part in err for part in ("4 problems", "no column 'lld'", "'id' is the id", "Set treated", "'ldl' is missing")
    )
    assert not Path("runs").exists()
