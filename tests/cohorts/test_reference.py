"""Both engines against a plain reference, on dirty tables and definitions drawn at random."""

import random
from collections import Counter
from datetime import date

import pytest

import earl_spark
from tests.cohorts.reference import Reference, is_reversal
from tests.cohorts.tables import (
    CODES,
    as_arrow,
    as_tables,
    day,
    random_claims,
    random_definition,
    random_line,
    rows_by_id,
)
from tests.support import to_spark

SLOW, THOROUGH = pytest.mark.slow, pytest.mark.thorough


def built(claims, definition, spark=None, as_of=None):
    sources = as_arrow(claims)
    if spark is not None:
        sources = {name: to_spark(spark, table, name) for name, table in sources.items()}
    return earl_spark.build_cohort(tables=as_tables(sources), as_of=as_of, **definition)


def check_against_reference(seed, spark=None, as_of=None, people=250, **changes):
    claims, definition = random_claims(seed, people), random_definition(seed) | changes
    cohort = built(claims, definition, spark, as_of)
    span = {name: date.fromisoformat(getattr(cohort, name)) for name in ("data_start", "data_end")}
    expected = Reference(claims, span | definition, as_of)
    assert len(expected.rows) >= 5
    assert [Counter(step["counts"]) for step in cohort.attrition] == list(expected.left.values())
    assert rows_by_id(cohort.table) == expected.rows
    return cohort


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=THOROUGH if seed < 12 else SLOW) for seed in range(4, 300))]
)
def test_duckdb_agrees_with_the_reference(seed):
    check_against_reference(seed)


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=SLOW) for seed in range(3, 60))])
def test_members_as_of_a_date_agree_with_the_reference(seed):
    check_against_reference(seed, as_of=day(60 + seed % 30), people=500)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=SLOW) for seed in range(1, 12))])
def test_spark_agrees_with_the_reference_and_counts_the_same_dirt(spark, seed):
    as_of = day(70) if seed % 4 == 3 else None
    spark.conf.set("spark.sql.maxPlanStringLength", "100001")
    on_spark = check_against_reference(seed, spark, as_of)
    assert spark.conf.get("spark.sql.maxPlanStringLength") == "100001"
    here = built(random_claims(seed), random_definition(seed), as_of=as_of)
    assert (on_spark.dirt, on_spark.warnings, on_spark.settings) == (here.dirt, here.warnings, here.settings)


@pytest.mark.thorough
@pytest.mark.slow_on_spark
@pytest.mark.parametrize("seed", range(3))
def test_three_arms_agree_with_the_reference(request, engine, seed):
    arms = {"new": {"drug": ["A*"]}, "old": {"drug": ["B1"]}, "other": {"drug": ["b2"]}}
    cohort = check_against_reference(seed, request.getfixturevalue("spark") if engine == "spark" else None, arms=arms)
    assert (cohort.settings["arms"], "treated" in cohort.settings) == (list(arms), False)


def without_reversals(lines):
    return [line for line in lines if not is_reversal(line)]


def with_another_future(claims, cohort, seed):
    """Each patient's lines, spans and death are drawn anew from their index date on.

    The first exposure stays, and so do that day's diagnoses. No new line reverses an old one.
    """
    rng = random.Random(seed)
    starts = {person: row["index_date"] for person, row in cohort.items()}
    lines = []
    for line in claims["events"]:
        index = starts.get(line["id"])
        if index is None or line["date"] is None:
            lines.append(line)
        elif line["date"] < index or (line["date"] == index and (line["domain"] or "").lower() == "condition"):
            lasts_past = line["end_date"] is not None and line["end_date"] >= index
            lines.append(line | {"end_date": day(400)} if lasts_past else line)
    for person, index in starts.items():
        on = (index - day(0)).days
        exposure = random_line(rng, person, on, "drug") | {"id": person, "date": index, "domain": "drug"}
        exposure |= {"amount": 1.0, "days_supply": 7}
        lines.append(exposure | {"code": {"new": "A1", "old": "B1"}[cohort[person]["treatment"]]})
        lines += [random_line(rng, person, on + rng.choice([1, 1, 30])) for _ in range(6)]
        lines += [random_line(rng, person, on, rng.choice(["drug", "lab"])) for _ in range(4)]
        lines.append(random_line(rng, person, on + 1, "drug", rng.choice(CODES["drug"])))
        lines.append(random_line(rng, person, on + 1, "condition", f"NEW{person}"))
    spans = [{"id": person, "start": index, "end": day(rng.randint(200, 300))} for person, index in starts.items()]
    members = [member | {"death_date": day(rng.randint(200, 300))} for member in claims["members"]]
    return {"members": members, "enrollment": claims["enrollment"] + spans, "events": without_reversals(lines)}


@pytest.mark.slow_on_spark
@pytest.mark.parametrize("seed", range(3))
def test_nothing_from_the_index_date_on_but_its_diagnoses_changes_a_feature(request, engine, seed):
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    claims = random_claims(seed, people=300)
    claims["events"] = without_reversals(claims["events"])
    # These three choose the people by what comes later.
    definition = random_definition(seed) | {"both_arms": "first", "min_follow_up_days": 0, "common_period": False}
    definition |= {"require": [], "exclude": [], "data_start": day(0), "data_end": day(200)}
    cohort = built(claims, definition, spark)
    before = rows_by_id(cohort.table)
    after = rows_by_id(built(with_another_future(claims, before, seed), definition, spark).table)

    def features(rows):
        return {person: [rows[person][name] for name in cohort.settings["covariates"]] for person in before}

    assert len(before) > 50
    assert features(after) == features(before)
    assert sum(after[person] != before[person] for person in before) > len(before) / 2


def test_a_patients_features_as_of_their_index_date_are_those_that_were_trained_on():
    claims, definition = random_claims(1), random_definition(1)
    claims["events"] = without_reversals(claims["events"])
    trained_on = rows_by_id(built(claims, definition).table)
    index, people = Counter(row["index_date"] for row in trained_on.values()).most_common(1)[0]
    scored = rows_by_id(built(claims, definition, as_of=index).table)
    starters = {person: row for person, row in trained_on.items() if row["index_date"] == index}
    assert people > 1
    assert all(scored[person].items() <= row.items() for person, row in starters.items())
