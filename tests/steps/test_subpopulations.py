import numpy as np
import pytest

import earl_spark
from earl_spark.study.scenarios import regret, scenario
from tests.support import LINEAR, PARAMETRIC, SCENARIO

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")


def sites():
    """The effect is reversed in the south. The other sites cannot have a rule."""
    cohort = scenario(2, 5000, 0)
    cohort["site"] = np.repeat(["north", "south", "small", "tiny", "one arm", None], [2500, 1900, 100, 3, 247, 250])
    south = cohort["site"] == "south"
    cohort.loc[south, "y"] -= 2 * (cohort["a"] * (cohort["x1"] + cohort["x2"] - 0.1))[south]
    cohort.loc[cohort["site"] == "one arm", "a"] = 1
    return cohort


@pytest.mark.thorough
def test_each_site_gets_its_own_rule_or_a_flagged_fallback(engine):
    cohort = sites()
    result = earl_spark.fit(cohort, **SCENARIO, **LINEAR, by="site", engine=engine, propensity="logistic")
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
        "one arm": "nobody has a choice",
    }
    assert groups["small"]["coefficients"] == whole["coefficients"]
    assert groups["one arm"]["ate"] is groups["tiny"]["value"]["observed"] is None
    assert result.summary["combined"]["value"]["rule"]["low"] > whole["value"]["rule"]["high"]
    assert "tiny" not in repr(result)

    scored = result.rule.recommend(cohort)
    assert scored["fallback"].equals(cohort["site"].isin(["small", "tiny", "one arm"]))
    assert (scored.loc[cohort["site"] == "one arm", "recommended"] == 1).all()
    assert result.summary["combined"]["share_treated"] == pytest.approx((scored["recommended"] == 1).mean())


def regions(seed, reversed_regions=()):
    """Twelve regions of 500 patients, with one weak effect unless it is reversed."""
    rng = np.random.default_rng(seed)
    cohort = scenario(2, 6000, seed).assign(region=np.arange(6000) % 12)
    effect = (cohort["x1"] + cohort["x2"]) * np.where(cohort["region"].isin(reversed_regions), -0.6, 0.3)
    return cohort.assign(effect=effect, y=cohort["x3"] + (cohort["a"] > 0) * effect + rng.normal(size=6000))


def agreement_by_region(result, new):
    is_right = (result.rule.recommend(new)["score"] >= 0) == (new["effect"] > 0)
    return is_right.groupby(new["region"]).mean()


@pytest.mark.thorough
def test_regions_that_are_alike_lose_nothing_by_having_rules():
    settings = SCENARIO | PARAMETRIC | {"by": "region"}
    pooled, apart = (earl_spark.fit(regions(0), **settings, rule={"pooling": how}) for how in ("auto", "none"))
    assert agreement_by_region(pooled, regions(1)).mean() > 0.92 > 0.88 > agreement_by_region(apart, regions(1)).mean()
    assert np.mean([group["own_share"] for group in pooled.summary["groups"][1:]]) < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["linear", "tree", "boosted", "auto"])
def test_one_opposite_region_keeps_its_rule(form):
    settings = SCENARIO | PARAMETRIC | {"covariates": ["x1", "x2", "x3"], "by": "region"}
    result = earl_spark.fit(regions(0, [4]), **settings, rule={"form": form, "cv_folds": 3})
    assert agreement_by_region(result, regions(1, [4])).min() > 0.75
    own_shares = {group["group"]["region"]: group["own_share"] for group in result.summary["groups"][1:]}
    assert max(own_shares, key=own_shares.get) == 4
