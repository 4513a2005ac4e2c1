"""What the report shows, and what it and MLflow must not."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import yaml

import earl_spark
from earl_spark.results.record import to_dict
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import summary_from_dict
from earl_spark.study.claims import claims_cohort
from earl_spark.study.demo import _settings_text, _write_claims
from tests.support import CLAIMS, ONE_CANDIDATE, PARAMETRIC, STEPPED, stepped


@cache
def result():
    cohort = claims_cohort(2500).replace({"region": {"west": "<script>$x^$</script>"}})
    cohort.loc[:6, "region"], cohort.loc[7:9, "age"] = "MARKER island", np.nan
    settings = CLAIMS | PARAMETRIC | {"covariates": ["age", "heart_disease", "region"], "by": "region"}
    return earl_spark.fit(cohort, **settings, missing="drop", filter="member_id != 'MARKER-7'")


def test_the_report_is_one_file_in_reading_order():
    page = result()._repr_html_()
    parts = ["treating everyone alike", "How far to trust it", "Table 1", "What happened", "strategy would give"]
    parts += ["Who is recommended", "Subpopulations<", "arms be compared", "Warnings", "Time zero", "assumes"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"#][^"]*)', page)} == {"data:"}
    assert "<script" not in page
    assert "&lt;script&gt;$x^$" in page


def test_small_counts_cannot_be_read_or_subtracted():
    summary = result().summary
    shown = to_dict(shareable(summary_from_dict(summary)))
    assert (summary["data"]["n_dropped"], shown["data"]["n_dropped"]) == (3, None)
    assert "left out under 11 rows" in "".join(shown["warnings"])
    assert "MARKER" not in str(shown) + result()._repr_html_() + repr(result())
    whole, *groups = shown["groups"]
    remainders = [whole[key] - sum(group[key] or 0 for group in groups) for key in ("n", "n_treated")]
    for arm, counts in shown["diagnostics"]["overlap"]["histogram"].items():
        remainders += [
            *filter(None, counts),
            sum(summary["diagnostics"]["overlap"]["histogram"][arm]) - sum(filter(None, counts)),
        ]
    assert not [count for count in remainders if 0 < count < 11]


def test_a_tree_is_drawn_beside_the_other_forms_gains():
    cohort = stepped(3000, 0).replace({"plan": {"PPO": "<script>$x^$"}})
    result = earl_spark.fit(cohort, **STEPPED, rule={"form": "auto", "cv_folds": 3})
    page = result._repr_html_()
    drawn = result.figures["tree"]._repr_svg_()
    for tree in (drawn, page[page.index("The decision tree") : page.index("How far to trust it")]):
        assert "age &gt; 65?" in tree and tree.count("Give a = ") == 4
    assert "<script" not in page + drawn
    assert "what sorts patients" in page and "boosted: a sum of small trees" in page


def test_the_methods_are_those_of_the_settings():
    settings = yaml.safe_load(_settings_text(Path("claims"), Path("runs"), "unused"))
    _write_claims(Path("claims"), 2000)
    changes = {
        "mlflow": False,
        "output": None,
        "rule": ONE_CANDIDATE,
        "covariates": ["age", "ldl"],
        "filter": "age > 50",
    }
    result = earl_spark.fit(**settings | PARAMETRIC | changes | {"rule_covariates": None, "engine": "local"})
    methods = dict(result.tables["methods"].to_numpy().tolist())
    for part, words in {
        "Eligibility": (
            "enrolled for 365 days before; started 365 days before the claims end. Only those where age > 50"
        ),
        "Strategies": "start high_intensity (fill high_intensity), or moderate_intensity",
        "Assignment": "alike in age, ldl, calendar_time.",
        "Time zero": "first exposure",
        "Follow-up": "For 365 days",
        "Outcome": "cost_12m, in dollars. It adds up the amounts of all lines. Lower is better.",
        "Analysis": "cluster on practice",
    }.items():
        assert words in methods[part]
    attrition = result.tables["attrition"]
    assert attrition["n"].iloc[[0, -1]].tolist() == [2000, result.summary["data"]["n"]]
    assert attrition["lost"].sum() == 2000 - result.summary["data"]["n"]
    assert "no_data_start" not in [warning.code for warning in result.warnings]
