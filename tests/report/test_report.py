"""What the report shows, and what it and MLflow must not."""

import re
from base64 import b64decode
from functools import cache

import numpy as np

import earl_spark
from earl_spark.results.record import to_dict
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import summary_from_dict
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, PARAMETRIC, STEPPED, stepped


@cache
def result():
    cohort = claims_cohort(2500).replace({"region": {"west": "<script>$x^$</script>"}})
    cohort.loc[:6, "region"], cohort.loc[7:9, "age"] = "MARKER island", np.nan
    settings = CLAIMS | PARAMETRIC | {"covariates": ["age", "heart_disease", "region"], "by": "region"}
    return earl_spark.fit(cohort, **settings, missing="drop", filter="member_id != 'MARKER-7'")


def test_the_report_is_one_file_in_reading_order():
    page = result()._repr_html_()
    parts = [
        "treating everyone alike",
        "The rule<",
        "What the rule gains",
        "added up",
        "treated differently",
        "limited",
    ]
    places = [
        page.index(part) for part in [*parts, "tuned<", "arms be compared", "Subpopulations", "Warnings", "assumes"]
    ]
    assert places == sorted(places)
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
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
    page = earl_spark.fit(cohort, **STEPPED, rule={"form": "auto", "cv_folds": 3})._repr_html_()
    (picture,) = re.findall(r"<img [^>]*The decision tree[^>]*>", page)
    drawn = b64decode(re.search('base64,([^"]*)', picture)[1]).decode()
    assert "age &gt; 65?" in drawn and drawn.count("Give a = ") == 4
    assert "<script" not in page + drawn
    assert "What the rule depends on" in page and "boosted: a sum of small trees" in page
