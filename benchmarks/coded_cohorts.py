"""Cohorts with a list of codes, in which many codes confound and the truth is known."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse as sp
from scipy.special import expit

ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": ["age", "x", "codes"]}
_FAMILIES = 50


@dataclass(frozen=True)
class CodedWorld:
    """Codes fall off in frequency as rank^−`skew`. They come in families that go together, and sicker rows have more.

    The `confounders` are spread over all ranks. Each of the `modifiers` moves the effect by 1, up or down.
    The `outcome` is normal, binary, or a skewed cost that the codes and the treatment multiply.
    """

    codes: int = 10_000
    per_row: int = 30
    confounders: int = 300
    modifiers: int = 0
    skew: float = 0.8
    outcome: str = "normal"
    effect: float = 0.2
    seed: int = 0

    def amounts(self):
        """What each code adds to the log odds of treatment, to the outcome, and to the effect."""
        rng = np.random.default_rng([self.seed, 1])
        on_treatment, on_outcome, on_effect = np.zeros((3, self.codes))
        confounders = rng.choice(self.codes, self.confounders, replace=False)
        signs = rng.choice([-1, 1], self.confounders, p=[0.3, 0.7])
        on_treatment[confounders] = signs * rng.uniform(0.2, 0.8, self.confounders)
        on_outcome[confounders] = signs * rng.uniform(0.2, 0.8, self.confounders)
        ranks = np.geomspace(5, self.codes / 10, self.modifiers).astype(int)
        on_effect[ranks] = (-1.0) ** np.arange(1, self.modifiers + 1)
        return on_treatment, on_outcome, on_effect

    def indicators(self, rng, age):
        frailty = np.exp(0.2 * age + 0.4 * rng.normal(size=len(age)) - 0.1)
        rows = np.repeat(np.arange(len(age)), rng.poisson(1.06 * self.per_row * frailty))
        shares = np.cumsum(np.arange(1, self.codes + 1) ** -self.skew)
        codes = np.searchsorted(shares, rng.random(len(rows)) * shares[-1])
        # A third of a row's codes move to the nearest code of the row's own family.
        family = rng.integers(_FAMILIES, size=len(age))[rows]
        codes = np.where(rng.random(len(rows)) < 1 / 3, codes - codes % _FAMILIES + family, codes) % self.codes
        return sp.csr_matrix((np.ones(len(rows)), (rows, codes)), (len(age), self.codes)).sign()

    def rows(self, size, start=0):
        """An Arrow table with each row's true `effect`, and the indicators (n, codes) of its list."""
        rng = np.random.default_rng([self.seed, 2, start])
        age, x = rng.normal(size=(2, size))
        has = self.indicators(rng, age)
        on_treatment, on_outcome, on_effect = (has @ amounts for amounts in self.amounts())
        a = rng.random(size) < expit(-0.3 + 0.3 * age + on_treatment)
        untreated = 0.5 * age + 0.3 * x + on_outcome
        effect = self.effect + on_effect
        y = untreated + a * effect + rng.normal(size=size)
        if self.outcome == "cost":
            untreated_cost = np.exp(0.6 * untreated)
            y = untreated_cost * np.exp(a * effect) * rng.gamma(0.5, 2, size)
            effect = untreated_cost * np.expm1(effect)
        elif self.outcome == "binary":
            y = (rng.random(size) < expit(-2.5 + untreated + a * effect)).astype(int)
            effect = expit(-2.5 + untreated + effect) - expit(-2.5 + untreated)
        names = pa.array([f"C{code:05d}" for code in range(self.codes)])
        codes = pa.ListArray.from_arrays(has.indptr, names.take(has.indices))
        columns = {"id": np.arange(start, start + size), "age": age, "x": x, "codes": codes}
        return pa.table(columns | {"a": a.astype(int), "y": y, "effect": effect}), has
