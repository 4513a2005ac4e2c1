"""No count from 1 to 10 is shown, and none follows from those that are, by any sum or difference."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

import earl_spark
from earl_spark.results.record import to_dict
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import summary_from_dict
from earl_spark.results.suppression import hidden_rows
from earl_spark.study.survival import survival_cohort
from tests.report.runs import BLEEDS, SURVIVAL, bleeds

ARMS = ["warfarin", "apixaban"]


def shown(result):
    return to_dict(shareable(summary_from_dict(result.summary)))


def is_small(counts):
    return (np.asarray(counts) > 0) & (np.asarray(counts) < 11)


def given_away(counts, known_sums):
    """The small ones of the `counts` (n,) that these sums (m, n) of them fix."""
    is_fixed = np.abs(null_space(np.array(known_sums, float))).sum(axis=1) < 1e-9
    return np.flatnonzero(is_fixed & is_small(counts)).tolist()


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.lists(st.sampled_from([0, 1, 4, 10, 11, 12, 80]), min_size=2, max_size=2), min_size=2, max_size=6))
def test_the_totals_give_no_small_cell_away(table):
    table = np.array([[30, 30], *table])
    cells = np.eye(table.size).reshape(*table.shape, -1)
    hidden = hidden_rows(table.tolist())
    known = [*cells.sum(axis=0), *(cell for row in set(range(len(table))) - hidden for cell in cells[row])]
    assert given_away(table.ravel(), known) == []
    assert not is_small(table[sorted(hidden)].sum(axis=0)).any()


@pytest.mark.parametrize("by", [(), "plan"])
@pytest.mark.parametrize("seed", range(4))
def test_the_tables_of_one_column_together_give_none_away(seed, by):
    labels = [f"plan {number}" for number in range(6)]
    frame = bleeds(2500, seed)
    frame["plan"] = np.random.default_rng(seed).choice(labels, len(frame), p=[0.6, 0.3, 0.06, 0.02, 0.012, 0.008])
    result = earl_spark.fit(frame, **BLEEDS | {"covariates": ["age", "plan"]}, report_by="plan", by=by)
    frame = result.rule.recommend(frame)
    counts = np.stack([pd.crosstab(frame["plan"], frame[column])[ARMS] for column in ("drug", "recommended")])
    assert is_small(counts).any()

    cells = np.eye(counts.size).reshape(*counts.shape, -1)
    known = [*cells.sum(axis=1).reshape(4, -1), *(cells[0] - cells[1]).sum(axis=1)]
    summary = shown(result)
    for row in [*summary["review"]["characteristics"], *summary["review"]["report_by"]]:
        for table, name in enumerate(("received", "recommended")):
            if row["label"] in labels and row.get(name):
                known += list(cells[table, labels.index(row["label"])])
    for group in summary["groups"][1:]:
        of_plan = cells[:, labels.index(group["group"]["plan"])]
        figures = {"n": of_plan[0].sum(axis=0), "n_treated": of_plan[0, 1], "share_treated": of_plan[1, 1]}
        known += [cell for name, cell in figures.items() if group[name] is not None]
    assert given_away(counts.ravel(), known) == []
    assert len(known) > 12


def test_a_rare_flag_a_rare_count_and_a_few_missing_numbers_are_hidden():
    frame = bleeds(2000)
    frame = frame.assign(flag=frame.index < 14, visits=(frame.index % 3) * (frame.index < 21))
    frame.loc[:3, "age"] = np.nan
    table = earl_spark.fit(frame, **BLEEDS | {"covariates": ["age", "flag", "visits"]}).tables["table_one"]
    has_figures = table.set_index(["covariate", "label", "arm"]).notna().any(axis=1)
    assert has_figures.tolist() == [True, True, *np.zeros(8, bool)]
    assert table["n"].isna().all()


def test_few_events_in_an_arm_cannot_be_had_from_the_risks():
    frame = bleeds(2000)
    is_treated = frame["drug"] == "apixaban"
    frame["bleed"] *= ~is_treated | (frame["bleed"] * is_treated).cumsum().le(4)
    result = earl_spark.fit(frame, **BLEEDS)
    assert [arm["events"] for arm in result.summary["review"]["outcomes"]][1] == 4
    assert result.tables["outcomes"][["events", "mean"]].isna().all(axis=None)
    assert shown(result)["groups"][0]["crude_difference"] is None


def test_a_curves_steps_have_no_events_or_many():
    frame = survival_cohort(600, 0)
    result = earl_spark.fit(frame, **SURVIVAL)
    for arm, curve in result.tables["survival"].groupby("arm"):
        event_times = frame["days"][(frame["a"] == arm) & (frame["event"] == 1)]
        by_step, _ = np.histogram(event_times, sorted({*curve["time"], 365}))
        assert len(by_step) > 4 and not is_small(by_step).any()


def test_the_attrition_hides_a_small_loss():
    frame = bleeds(1500).assign(egfr=lambda frame: frame["age"].where(frame.index > 4) % 7)
    attrition = earl_spark.fit(frame, **BLEEDS, missing="drop").tables["attrition"]
    assert set(attrition["n"]) == {1495} and not attrition["lost"].gt(0).any()
    assert "no covariate missing" in attrition["step"][0]


def test_a_few_who_got_a_drug_that_is_ruled_out_cannot_be_had_from_those_who_switch():
    frame = bleeds(6000, effect=-0.1)
    number_in_arm = frame.groupby("drug").cumcount()
    frame["allergy"] = number_in_arm < np.where(frame["drug"] == "apixaban", 4, 200)
    result = earl_spark.fit(frame, **BLEEDS, never_treat="allergy")
    assert result.summary["groups"][0]["treating_alike"]["moves"][1][0] == 4
    alike = shown(result)["groups"][0]["treating_alike"]
    assert alike["n_changed"] is None and "moves" not in alike


@pytest.mark.parametrize("missing", [7, 600])
def test_the_outcomes_add_up_unless_few_are_missing(missing):
    frame = bleeds(2000).assign(bleed=lambda frame: frame["bleed"].where(frame.index >= missing))
    outcomes = earl_spark.fit(frame, **BLEEDS, missing_outcome="reweight").tables["outcomes"]
    seen = frame.groupby("drug")["bleed"].count()[ARMS].tolist() if missing > 10 else [np.nan, np.nan]
    np.testing.assert_allclose([outcomes["n_seen"], outcomes["events"] / outcomes["mean"]], [seen, seen])


def test_a_shared_difference_has_too_few_digits_to_give_its_counts():
    balance = earl_spark.fit(bleeds(1000), **BLEEDS).tables["balance"][["before", "after"]]
    assert balance.equals(balance.round(3)) and balance.abs().max().max() > 0.1
