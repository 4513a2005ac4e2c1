"""One verdict, a rule that can be followed by hand, and gains in natural units."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.conditions import can_be_unknown
from earl_spark.report.advice import advise
from earl_spark.report.natural import Units
from earl_spark.report.trust import detectable_gain
from earl_spark.results.summary import summary_from_dict
from earl_spark.study.diabetes import diabetes_cohort
from earl_spark.study.survival import survival_cohort
from tests.report.runs import BLEEDS, RUNS, SURVIVAL, bleeds, run
from tests.several import THREE_QUICKLY, three_arms
from tests.support import whole


def first_screen(result):
    html = re.search(r'<section class="first">(.*?)</section>', result.to_html(), re.DOTALL)[1]
    return " ".join(re.sub(r"<[^>]*>", " ", html.replace("<wbr>", "").replace("&#39;", "'")).split())


def test_a_tailored_rule_gives_events_avoided_who_changes_and_the_number_needed_to_treat():
    result, frame = run("tree"), bleeds(12_000)
    changed = (result.rule.recommend(frame)["recommended"] != frame["drug"]).sum()
    gain = whole(result)["gain"]["observed"]
    text = first_screen(result)
    assert f"{1000 * gain['estimate']:.0f} fewer patients with bleed, per 1,000" in text
    assert f"{changed:,} of 12,000 patients" in text
    assert f"Number needed to treat {math.ceil(changed / (12_000 * gain['estimate']))} " in text
    assert f"detect is about {2800 * whole(result)['gain']['treat_all']['se']:.0f} patients per 1,000" in text
    for words in ("Follow the rule.", "Never give apixaban", "ulcer?", "age &gt; 70?", "checks", "unrecorded factor"):
        assert words in text


@pytest.mark.thorough
def test_subpopulations_have_one_verdict_which_is_that_of_scoring():
    result = run("linear")
    gain = result.summary["combined"]["gain"]["observed"]["estimate"]
    assert f"{gain:,.0f} dollars lower" in first_screen(result)
    assert result.to_html().count("ailoring beats") == repr(result).count("ailoring beats") == 1


def test_a_rule_that_treats_nobody_has_no_points():
    result = run("treats_nobody")
    assert "Give warfarin to everyone." in first_screen(result)
    assert "Start with" not in result.to_html() + repr(result)
    assert "points" not in result.tables and "importance" not in result.figures


def test_a_withheld_verdict_shows_no_gain_and_no_rule():
    text = first_screen(run("withheld"))
    assert "Do not act" in text and "'fracture'" in text
    assert "fewer" not in text and "Start with" not in text


@pytest.mark.parametrize(
    ("low", "high", "headline"), [(1, 3, "Follow the rule"), (-1, 3, "No clear case"), (-3, -1, "Keep today's care")]
)
def test_a_rule_is_advised_only_if_it_beats_todays_care(low, high, headline):
    summary = summary_from_dict(run("tree").summary)
    evaluation = summary.whole.evaluation
    gains = evaluation.aipw.gain | {"observed": Estimate((low + high) / 2, 1, low, high)}
    group = replace(summary.whole, evaluation=replace(evaluation, aipw=replace(evaluation.aipw, gain=gains)))
    assert advise(replace(summary, groups=[group])).headline.startswith(headline)


def test_doctors_who_know_more_than_the_rule_keep_their_say():
    rng = np.random.default_rng(0)
    seen, hunch = rng.normal(size=(2, 6000))
    treated = rng.random(6000) < 1 / (1 + np.exp(-1.2 * hunch))
    frame = pd.DataFrame({"seen": seen, "hunch": hunch, "drug": np.where(treated, "apixaban", "warfarin")})
    frame["bleed"] = rng.normal(size=6000) - treated * (0.7 * seen + 3 * hunch)
    result = earl_spark.fit(frame, **BLEEDS | {"covariates": ["seen", "hunch"]}, rule_covariates=["seen"])
    assert whole(result)["verdict"] == "tailor"
    assert "Keep today's care: it does better than the rule." in first_screen(result)


def test_a_cap_is_never_told_to_treat_everyone():
    settings = BLEEDS | {"rule": BLEEDS["rule"] | {"max_share": 0.2}}
    result = earl_spark.fit(bleeds(4000, effect=-0.1), **settings)
    assert whole(result)["verdict"] == "treat_all"
    assert "Give apixaban to at most 20% of patients." in first_screen(result)


@pytest.mark.thorough
def test_under_a_cap_todays_care_is_kept_only_if_it_keeps_to_the_cap():
    rng = np.random.default_rng(0)
    seen, hunch = rng.normal(size=(2, 6000))
    treated = rng.random(6000) < 1 / (1 + np.exp(0.7 - 1.2 * hunch))
    frame = pd.DataFrame({"seen": seen, "hunch": hunch, "drug": np.where(treated, "apixaban", "warfarin")})
    frame["bleed"] = rng.normal(size=6000) - treated * (0.7 * seen + 3 * hunch)
    settings = BLEEDS | {"covariates": ["seen", "hunch"], "rule_covariates": ["seen"]}

    def screen(cap, frame=frame):
        return first_screen(earl_spark.fit(frame, **settings | {"rule": BLEEDS["rule"] | {"max_share": cap}}))

    assert "Keep today's care: it does better" in screen(0.45)
    assert "at most 20% of patients" in screen(0.2) and "the cap does not allow" in screen(0.2)
    assert "No firm advice" in screen(0.2, frame.assign(bleed=rng.normal(size=6000)))


def test_subpopulations_with_opposite_rules_each_show_their_own():
    frame = bleeds(9000, effect=0.0).assign(site=lambda frame: np.where(frame.index % 3, "east", "west"))
    frame["bleed"] += (
        (frame["drug"] == "apixaban") * (frame["age"] - 70) / 30 * np.where(frame["site"] == "east", 1, -1)
    )
    result = earl_spark.fit(frame, **BLEEDS | {"covariates": ["age"]}, by="site")
    text = first_screen(result)
    assert re.search(r"rule for site=east .* above \d+ -.*rule for site=west .* above \d+ \+", text)
    assert "everyone else" not in text
    for site, rows in frame.groupby("site"):
        points = result.tables["points"].query(f"subpopulation == 'site={site}'")
        assert ((added_up(points, rows, "points") >= 0) == (result.rule.recommend(rows)["score"] >= 0)).all()


def test_two_tied_arms_that_beat_todays_care_are_not_passed_over():
    frame = three_arms(4000).assign(y=lambda frame: frame["x1"] + np.sin(frame["id"]) - (frame["a"] == "calm"))
    backwards = earl_spark.fit(frame, **THREE_QUICKLY | {"better": "lower"}).rule
    text = first_screen(earl_spark.evaluate(frame, **THREE_QUICKLY | {"rule": backwards}))
    assert re.search("No firm advice: giving (usual|bold) to everyone beats today's care", text)
    assert re.search(r"following the rule would mean 0\.\d+ lower y", text)


def test_an_arm_for_everyone_names_what_those_get_who_may_not_have_it():
    frame = three_arms(4000).assign(
        y=lambda frame: np.sin(frame["id"]) + frame["a"].map({"usual": 0, "bold": 2, "calm": 1})
    )
    text = first_screen(earl_spark.fit(frame, **THREE_QUICKLY, never_treat={"bold": "x3 > 1"}))
    assert "Give bold to everyone who may have it." in text and "ruled out, give calm, or else usual." in text


def test_a_missing_value_is_mentioned_only_where_it_can_leave_eligibility_unknown():
    assert "COALESCE(egfr, 99) &lt; 35." in first_screen(run("tree"))
    unguarded = ["egfr < 35", "COALESCE(egfr, age) < 35", "egfr IS NULL OR age > 90"]
    assert [can_be_unknown(text) for text in [*unguarded, "egfr IS NULL"]] == [True, True, True, False]


def test_points_that_rest_on_a_few_patients_get_a_warning():
    frame = bleeds(3000)
    frame.loc[frame.index[frame["drug"] == "apixaban"][:4], ["age", "bleed"]] = np.nan, 1
    (warning,) = [each for each in earl_spark.fit(frame, **BLEEDS).warnings if each.code == "rare_terms"]
    assert "'age=(missing)'" in warning.message


def test_no_effect_keeps_todays_care_and_says_what_could_have_been_missed():
    result = earl_spark.fit(bleeds(3000, effect=0.0), **BLEEDS)
    assert "Keep today's care: the data show no better choice." in first_screen(result)
    effect = 1000 * whole(result)["ate"]["estimate"]
    assert f"apixaban against warfarin {abs(effect):.0f} {'more' if effect > 0 else 'fewer'} patients" in first_screen(
        result
    )
    least = detectable_gain(summary_from_dict(result.summary).whole.evaluation)
    assert least >= 2.8 * whole(result)["ate"]["se"] / np.sqrt(2) - 1e-12


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"measure": "event_free"}, "20 fewer patients with the event within 365 days, per 1,000"),
        ({"measure": "event_free", "better": "lower"}, "20 more patients with the event"),
        ({"outcome_unit": "weeks"}, "0.020 weeks more time free of the event per patient, within 365 weeks"),
        ({"measure": "event_free", "treatment_cost": 0.01}, "0.020 higher chance of no event"),
    ],
)
def test_a_gain_has_the_outcomes_direction_and_unit(changes, words):
    summary = summary_from_dict(earl_spark.fit(survival_cohort(600, 0), **SURVIVAL | changes).summary)
    assert str(Units.of(summary).amount(Estimate(0.02, 0.005, 0.01, 0.03))).startswith(words)


def test_a_loss_and_a_doubt_are_told_as_such():
    units = Units.of(summary_from_dict(run("tree").summary))
    assert units.amount(Estimate(-0.02, 0.005, -0.03, -0.011)).interval == "11 to 30 more"
    assert units.amount(Estimate(0.01, 0.01, -0.012, 0.03)).interval == "12 more to 30 fewer"


def added_up(points, frame, column):
    """As a reader would."""
    total = 0
    for row in points.to_dict("records"):
        name, _, label = row["term"].partition("=")
        if name == "(intercept)":
            counts = 1
        elif not np.isnan(row["step"]):
            counts = ((frame[name] - row["origin"]) / row["step"]).fillna(0)
        else:
            counts = frame[name].isna() if label == "(missing)" else frame[name] == label if label else frame[name]
        total = total + row[column] * counts
    return total


def test_the_points_add_up_to_the_score():
    frame = bleeds(4000)
    result = earl_spark.fit(frame, **BLEEDS)
    ratio = added_up(result.tables["points"], frame, "points") / result.rule.recommend(frame)["score"]
    assert ratio.to_numpy() == pytest.approx(10.0 ** round(math.log10(ratio[0])))


def test_the_most_points_pick_the_treatment():
    frame, result = diabetes_cohort(500, seed=3), run("arms")
    totals = pd.DataFrame({arm: added_up(result.tables["points"], frame, f"points_{arm}") for arm in result.rule.arms})
    assert (totals.idxmax(axis=1) == result.rule.recommend(frame)["recommended"]).all()


@pytest.mark.thorough
def test_every_term_is_in_the_report():
    page = run("linear").to_html().replace("<wbr>", "")
    terms = list(whole(run("linear"))["coefficients"])[1:]
    assert len(terms) > 50
    assert [term for term in terms if not re.search(f">{re.escape(term)}(<|: each)", page)] == []


@pytest.mark.thorough
@pytest.mark.parametrize("name", RUNS)
def test_every_run_has_its_tables_and_figures(name):
    result = run(name)
    assert {"attrition", "values", "table_one", "outcomes", "balance", "checks", "methods"} <= set(result.tables)
    delivered = result.summary["combined"] or whole(result)
    assert result.tables["values"]["value"][0] == delivered["value"]["rule"]["estimate"]
    assert all(figure.axes for figure in result.figures.values())
    assert ("survival" in result.figures) == (name == "censored")
