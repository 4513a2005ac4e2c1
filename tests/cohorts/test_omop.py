"""OMOP tables, beside the plain tables that hold the same care."""

import random
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

import earl_spark
from tests.cohorts.tables import day, rows_by_id

INGREDIENTS = {10: [11, 12], 20: [21], 30: [31]}
BLEED, ULCER_BLEED, ARTHRITIS, RARE = 100, 101, 110, 120
CONCEPTS = {30: "Aspirin", 31: "Aspirin 81 MG", ARTHRITIS: "Arthritis <of> the knee", RARE: "Rare disease"}
DEFINITION = {
    "arms": {"new": {"drug": [10]}, "old": {"drug": [20]}},
    "washout_days": 30,
    "outcome": {"condition": [BLEED]},
}


def omop_tables(people=200):
    rng = random.Random(0)
    ids = range(people)
    fills, conditions = [], [(0, RARE, day(35))]
    for person in ids:
        start = rng.randint(40, 100)
        for product, on in ((rng.choice([11, 12, 21]), start), (31, rng.randint(0, 200))):
            fills.append((person, product, day(on), day(on + rng.randint(0, 40))))
        conditions += [
            (person, rng.choice([BLEED, ULCER_BLEED, ARTHRITIS, 0]), day(rng.randint(0, 200))) for _ in range(3)
        ]
    eras = [(person, product // 10 * 10, *days) for person, product, *days in fills]
    ancestors = [(parent, child) for parent, children in INGREDIENTS.items() for child in children]

    def table(rows, *columns):
        return pd.DataFrame(rows, columns=list(columns))

    def spans(rows, name, *columns):
        return table(rows, "person_id", *columns, f"{name}_start_date", f"{name}_end_date")

    return {
        "person": table(
            [(person, 1950 + person % 30, [8507, 8532, 0][person % 3]) for person in ids],
            *("person_id", "year_of_birth", "gender_concept_id"),
        ),
        "observation_period": spans([(person, day(person % 40), day(200)) for person in ids], "observation_period"),
        "death": table([(person, day(110)) for person in ids[::9]], "person_id", "death_date"),
        "drug_exposure": spans(fills, "drug_exposure", "drug_concept_id"),
        "drug_era": spans(eras, "drug_era", "drug_concept_id"),
        "condition_occurrence": table(conditions, "person_id", "condition_concept_id", "condition_start_date"),
        "visit_occurrence": table(
            [(person, 0, on) for person, _, on in conditions], "person_id", "visit_concept_id", "visit_start_date"
        ),
        "concept": table(CONCEPTS.items(), "concept_id", "concept_name"),
        "concept_ancestor": table([*ancestors, (BLEED, ULCER_BLEED)], "ancestor_concept_id", "descendant_concept_id"),
    }


def build(omop, drugs=None, **changes):
    return earl_spark.build_cohort(tables={"omop": omop, "drugs": drugs}, **DEFINITION | changes)


def test_omop_gives_what_plain_tables_do():
    omop = omop_tables()
    members = (
        omop["person"].merge(omop["death"], how="left").set_axis(["id", "birth_year", "sex", "death_date"], axis=1)
    )
    fills = omop["drug_exposure"].set_axis(["id", "code", "date", "end_date"], axis=1)
    conditions = omop["condition_occurrence"].set_axis(["id", "code", "date"], axis=1)
    plain = earl_spark.build_cohort(
        tables={
            "members": members.assign(sex=members["sex"].map({8507: "M", 8532: "F"})),
            "enrollment": omop["observation_period"].set_axis(["id", "start", "end"], axis=1),
            "events": [fills.assign(domain="drug"), conditions.assign(domain="condition")],
        },
        arms={"new": {"drug": [11, 12]}, "old": {"drug": [21]}},
        washout_days=30,
        outcome={"condition": [BLEED, ULCER_BLEED]},
        features={"exclude": {"condition": [0]}},
    )
    cohort = build(omop, "drug_exposure")
    assert cohort.table["visit_days"].tolist() == cohort.table["condition_days"].tolist()
    assert rows_by_id(cohort.table.drop(columns="visit_days")) == rows_by_id(plain.table)
    assert cohort.attrition == plain.attrition
    assert 10 < cohort.table["event"].sum() < len(cohort.table)


def test_eras_give_the_same_people_with_ingredients_for_codes():
    by_era, by_product = build(omop_tables()), build(omop_tables(), "drug_exposure")
    assert rows_by_id(by_era.table.drop(columns="codes")) == rows_by_id(by_product.table.drop(columns="codes"))
    drugs = {code for codes in by_era.table["codes"] for code in codes if code.startswith("drug")}
    assert drugs == {"drug:30"}


@pytest.mark.thorough
def test_common_concepts_have_their_names_in_the_report():
    cohort = build(omop_tables(600))
    assert cohort.settings["code_names"] == {"drug:30": "Aspirin", f"condition:{ARTHRITIS}": CONCEPTS[ARTHRITIS]}
    result = earl_spark.fit(cohort.table, **cohort.settings, horizon=20, better="higher")
    assert "Arthritis &lt;of&gt; the knee" in result._repr_html_()


def test_a_folder_may_have_any_formats_and_letter_case():
    Path("cdm").mkdir()
    for number, (name, table) in enumerate(omop_tables().items()):
        if number % 2:
            table.rename(columns=str.upper).to_csv(f"cdm/{name.upper()}.csv.gz", index=False)
        else:
            table.to_parquet(f"cdm/{name}.parquet")
    assert rows_by_id(build("cdm", engine="local").table) == rows_by_id(build(omop_tables()).table)


@pytest.mark.slow
def test_a_schema_of_the_catalog(spark):
    spark.sql(f"CREATE DATABASE cdm LOCATION '{Path('cdm').absolute()}'")
    for name, table in omop_tables().items():
        table.to_parquet(f"{name}.parquet")
        spark.read.parquet(str(Path(f"{name}.parquet").absolute())).write.saveAsTable(f"cdm.{name}")
    on_spark, here = build("table:cdm"), build(omop_tables())
    spark.sql("DROP DATABASE cdm CASCADE")
    assert (on_spark.attrition, on_spark.settings) == (here.attrition, here.settings)


@pytest.mark.parametrize(
    ("left_out", "change", "message"),
    [
        ("observation_period", {}, "has no table observation_period"),
        (None, {"outcome": {"procedure": [1]}}, "has no table procedure_occurrence"),
        (None, {"outcome": {"diagnosis": [1]}}, "OMOP has no domain 'diagnosis'"),
        (None, {"outcome": {"condition": ["K92.2"]}}, "list standard concept ids"),
        (None, {"exclude": [{"drug": [31]}]}, "drug_era holds ingredients"),
    ],
)
def test_refusals(left_out, change, message):
    with pytest.raises(earl_spark.InputError, match=message):
        build({name: table for name, table in omop_tables().items() if name != left_out}, **change)


def test_without_ancestors_a_concept_is_only_itself_and_a_warning_says_so():
    omop = omop_tables()
    whole = build(omop)
    del omop["concept_ancestor"]
    cohort = build(omop, data_end=date(2030, 1, 1))
    assert "no_ancestors" in [warning.code for warning in cohort.warnings]
    assert cohort.table["event"].sum() < whole.table["event"].sum()


def test_the_concepts_of_a_long_list_have_their_ancestors_as_categories(monkeypatch):
    monkeypatch.setattr("earl_spark.cohorts.vocabulary.FEW_CODES", 0)
    categories = build(omop_tables()).settings["code_categories"]
    assert categories[f"condition:{ULCER_BLEED}"] == [str(BLEED), str(ULCER_BLEED)]
    assert categories[f"condition:{ARTHRITIS}"] == [str(ARTHRITIS)]
