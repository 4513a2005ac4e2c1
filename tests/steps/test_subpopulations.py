import numpy as np
import pytest

import earl_spark
from earl_spark.study.scenarios import regret, scenario
from tests.support import SCENARIO

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")


def sites():
    """The effect is reversed in the south. The other sites cannot have a rule."""
    cohort = scenario(2, 5000, 0)
    cohort["site"] = np.repeat(["north", "south", "small", "tiny", "one arm", None], [2500, 1900, 100, 3, 247, 250])
    south = cohort["site"] == "south"
    cohort.loc[south, "y"] -= 2 * (cohort["a"] * (cohort["x1"] + cohort["x2"] - 0.1))[south]
    cohort.loc[cohort["site"] == "one arm", "a"] = 1
    return cohort


def test_each_site_gets_its_own_rule_or_a_flagged_fallback(engine):
    cohort = sites()
    result = earl_spark.fit(cohort, **SCENARIO, by="site", engine=engine, propensity="logistic")
    whole, *others = result.summary["groups"]
    groups = {group["group"]["site"]: group for group in others}
    assert whole["group"] == {}
    assert {site: group["n"] for site, group in groups.items()} == {
        **cohort["site"].value_counts().to_dict(),
        None: 250,
    }
    assert regret(groups["north"]["coefficients"]) < 0.05
    assert regret({term: -value for term, value in groups["south"]["coefficients"].items()}) < 0.05
    assert {site: group["fallback_reason"] for site, group in groups.items() if group["fallback"]} == {
        "small": "under 200 rows",
        "tiny": "under 200 rows",
        "one arm": "one arm only",
    }
    assert groups["small"]["coefficients"] == whole["coefficients"]
    assert groups["one arm"]["ate"] is groups["tiny"]["value"]["observed"] is None
    assert result.summary["combined"]["value"]["rule"]["low"] > whole["value"]["rule"]["high"]
    assert "tiny" not in repr(result)

    scored = result.rule.recommend(cohort)
    assert scored["fallback"].equals(cohort["site"].isin(["small", "tiny", "one arm"]))
    assert result.summary["combined"]["share_treated"] == pytest.approx((scored["score"] >= 0).mean())
