"""A rule form that the package does not know, defined here alone. It is also the example for a real one."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import earl_spark
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.rules.expression import Operator, Term, apply
from earl_spark.rules.forms.base import DecisionFunction, Description, Form, RuleLearner
from earl_spark.rules.forms.registry import FORMS
from earl_spark.study.scenarios import scenario
from tests.support import PARAMETRIC, SCENARIO, as_pandas, sql_recommendations, to_spark, whole

# In standard deviations, since a learner sees the standardized design.
CUTS = np.linspace(-1, 1, 9)


@dataclass(frozen=True)
class Stump(DecisionFunction):
    """Scores `low` where one column is at most `cut`, and `high` elsewhere."""

    form = "stump"
    column: int
    cut: float
    low: float
    high: float

    def scores(self, x):
        return np.where(x.column(self.column) <= self.cut, self.low, self.high)

    def expression(self):
        return apply(Operator.IF_AT_MOST, Term(self.column), self.cut, self.low, self.high)

    def describe(self, vocabulary):
        side = "above" if self.high > self.low else "at most"
        name = vocabulary.term_names[self.column]
        return Description(in_words=[f"The score is higher where {name} is {side} {self.cut:.0f}."])

    def in_own_units(self, scaling):
        term = int(scaling.term[self.column])
        return replace(self, column=term, cut=float(scaling.center[term] + self.cut * scaling.scale[term]))

    def rescaled(self, slope, offset):
        return replace(self, low=slope * self.low + offset, high=slope * self.high + offset)

    def to_json(self):
        return asdict(self)

    @classmethod
    def from_json(cls, content, width):
        if not 0 < content["column"] < width:
            raise ValueError("no such column")
        return cls(**content)


@dataclass(frozen=True)
class StumpLearner(RuleLearner):
    """Takes the split that gains most. A side's score is its mean benefit."""

    folds: TuningFolds

    def learn(self, rows, held_out_folds, surveyed=None):
        fits = {}
        for fold in held_out_folds:
            for fit_key, (benefit, mass) in rows.total(partial(side_sums, trains=self.folds.trains(fold))).items():
                gains = np.maximum(benefit, 0).sum(axis=0)[1:]
                column, cut = np.unravel_index(np.argmax(gains), gains.shape)
                low, high = (benefit[:, column + 1, cut] / mass[:, column + 1, cut]).tolist()
                fits[fit_key, fold] = Fit(Stump(int(column + 1), CUTS[cut], low, high))
        return fits


def side_sums(block, trains):
    """By fit key: the benefit and the weight, on each side of each column's cuts, as (2, 2, columns, cuts)."""
    sums = {}
    for (fit_key, fold), rows in block.items():
        if trains[fold]:
            at_most = rows.x.to_array()[:, :, None] <= CUTS
            of_fold = np.einsum("an,snck->asck", [rows.benefit, rows.sample_weight], np.stack([at_most, ~at_most]))
            sums[fit_key] = sums.get(fit_key, 0) + of_fold
    return sums


@pytest.fixture(autouse=True)
def _stump_form(monkeypatch):
    monkeypatch.setitem(FORMS, "stump", Form(Stump, make_learner=lambda task: StumpLearner(task.folds)))


def cohort(size, seed):
    """The treatment helps the old in the east, and those with a low x2 in the west."""
    frame = scenario(2, size, seed)
    frame = frame.assign(age=60 + 10 * frame["x3"], site=np.where(frame["id"] % 3, "east", "west"))
    helps = np.where(frame["site"] == "east", frame["age"] > 65, frame["x2"] <= 0)
    noise = np.random.default_rng(seed).normal(size=size)
    return frame.assign(helps=helps, y=frame["x1"] + frame["a"] * np.where(helps, 2, -2) + noise)


SETTINGS = SCENARIO | PARAMETRIC | {"covariates": ["x1", "x2", "age"], "rule": {"form": "stump", "cv_folds": 3}}


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_it_trains_scores_saves_loads_and_exports(engine, request):
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    result = earl_spark.fit(
        cohort(3000, 0), **SETTINGS, by="site", never_treat="x1 > 1.5", engine=engine, output="runs"
    )
    assert result.summary["combined"]["tailoring_helps"]
    assert result.summary["groups"][1]["in_words"] == ["The score is higher where age is above 65."]
    assert "The score is higher where age" in Path(result.summary["run_dir"], "report.html").read_text()

    result.rule.save("rule.json")
    rule = earl_spark.load_rule("rule.json")
    assert rule == result.rule
    new = cohort(400, 1)
    scored = as_pandas(rule.recommend(new if spark is None else to_spark(spark, new))).sort_values("id")
    best = np.where(new["helps"] & (new["x1"] <= 1.5), 1, -1)
    assert (scored["recommended"] == best).mean() > 0.97
    np.testing.assert_allclose(scored["score"], rule.recommend(new)["score"])
    assert sql_recommendations(rule, pa.Table.from_pandas(new), spark) == scored["recommended"].tolist()


def test_summed_passes_give_the_same_stump():
    grouped, summed = (earl_spark.fit(cohort(2000, 0), **SETTINGS, fitting=how) for how in ("grouped", "summed"))
    assert whole(summed)["fitting"] == "summed"
    assert whole(summed)["value"]["rule"] == pytest.approx(whole(grouped)["value"]["rule"], rel=1e-6)


def test_it_keeps_to_a_cap_and_is_compared():
    east = cohort(3000, 0).query("site == 'east'")
    shares = [
        whole(earl_spark.fit(east, **SETTINGS | {"rule": {"form": "stump", "max_share": cap}}))["share_treated"]
        for cap in (0.5, 0.1)
    ]
    assert shares[0] == pytest.approx(east["helps"].mean(), abs=0.02)
    assert shares[1] <= 0.1
    compared = earl_spark.compare(east, **SETTINGS, compare=[{"form": "linear"}])
    assert [method["coefficients"] is None for method in compared.summary["comparison"]["methods"]] == [True, False]
    assert "EARL logistic form=stump" in repr(compared)


def test_a_release_without_the_form_says_so(monkeypatch):
    earl_spark.fit(cohort(500, 0), **SETTINGS).rule.save("rule.json")
    monkeypatch.delitem(FORMS, "stump")
    with pytest.raises(earl_spark.InputError, match="has the form 'stump', from a newer release"):
        earl_spark.load_rule("rule.json")
    with pytest.raises(earl_spark.InputError, match=r"There is no rule\.form 'stump'"):
        earl_spark.fit("never read.csv", **SETTINGS)
