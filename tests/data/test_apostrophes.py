"""Standard SQL doubles an apostrophe within text. Spark 3 would read the two halves as two strings."""

import numpy as np
import pytest

import earl_spark
from earl_spark.data.filters import with_apostrophes
from tests.support import PARAMETRIC, REFERENCE, SCENARIO, summary_of, write_conf

COHORT = REFERENCE.assign(plan=np.where(REFERENCE["x3"] > 0, "Children's", "Childrens"))
IS_CHILDRENS = "plan = 'Children''s'"


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("a = 'it''s'", r"a = 'it\'s'"),
        ("a = ''''", r"a = '\''"),
        ("a = 'x''''y'", r"a = 'x\'\'y'"),
        ("a IN ('', '')", "a IN ('', '')"),
        ("a = 'x' 'y'", "a = 'x' 'y'"),
        ("`a''b` = \"c''d\" -- 'e''f'", "`a''b` = \"c''d\" -- 'e''f'"),
    ],
)
def test_only_a_doubled_apostrophe_within_text_is_rewritten(written, read):
    assert with_apostrophes(written) == read


@pytest.mark.parametrize("in_query", [False, True])
def test_it_selects_the_rows_with_an_apostrophe(in_query, engine, capsys, tmp_path):
    path = str(tmp_path / "cohort.parquet")
    COHORT.to_parquet(path)
    query = f"SELECT * FROM parquet.`{path}` WHERE {IS_CHILDRENS}"
    selection = {"source": {"sql": query}} if in_query else {"source": path, "filter": IS_CHILDRENS}
    conf = write_conf(**SCENARIO, **selection, engine=engine)
    summary = summary_of(capsys, "check", conf)
    *_, selected, _treated = summary["steps"]
    assert selected["rows"] == (COHORT["x3"] > 0).sum()


def test_it_rules_out_the_rows_with_an_apostrophe():
    rule = earl_spark.fit(COHORT, **SCENARIO, **PARAMETRIC, never_treat=IS_CHILDRENS).rule
    assert (rule.recommend(COHORT)["reason"] == "never_treat").tolist() == (COHORT["x3"] > 0).tolist()
