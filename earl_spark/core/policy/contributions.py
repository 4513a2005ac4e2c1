"""How much each covariate adds to one row's score, beside the score of a reference row.

These are Shapley values, so a row's add up to its score less the reference's.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import sparse as sp

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.branching.questions import Answers, Branch, BranchSum, branch_scores

_PATH_STEPS = 8
_STILL = 1e-9


@dataclass(frozen=True)
class Attribution:
    """The rows `x` and the `reference` (p,) are terms in the user's own units. Each term belongs to one `part`.

    Where the reference `is_share` (p,), it is the share of rows that have that term. The results are (n, parts).
    """

    x: Design
    reference: Array
    is_share: Array
    part_of_term: Array
    parts: int

    def of_linear(self, coef: Array) -> Array:
        terms = np.arange(1, self.x.width)
        by_part = sp.csr_matrix((coef[terms], (terms, self.part_of_term[terms])), (self.x.width, self.parts))
        width = self.x.dense_width
        amounts = self.x.dense @ by_part[:width] - self.reference @ by_part
        return amounts if self.x.sparse is None else amounts + (self.x.sparse @ by_part[width:]).toarray()

    def of_branches(self, branches: BranchSum) -> Array:
        """A branch is a product of its parts' answers. Their Shapley values are integrals of a small polynomial."""
        rows, reference = Answers(self.x, None), Answers(Design(self.reference[None]), None)
        amounts = np.zeros((self.parts, len(self.x)))
        for branch, amount in branches.items():
            by_part = self._by_part(branch)
            starts = {part: self._reach_of_reference(steps, reference) for part, steps in by_part.items()}
            changes = {part: rows.reach(steps) - starts[part] for part, steps in by_part.items()}
            nodes, weights = leggauss(len(by_part) // 2 + 1)
            for along, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
                for part in by_part:
                    others = [starts[other] + along * changes[other] for other in by_part if other != part]
                    amounts[part] += amount * weight * changes[part] * np.prod(others, axis=0)
        return amounts.T

    def along_path(self, sums: Sequence[BranchSum], combine: Callable[..., Array]) -> Array:
        """For a smooth function of some additive `sums`. These are the Aumann-Shapley values: the score's change is
        shared out by its slopes along the straight path from the reference."""
        by_sum = np.array([self.of_branches(each) for each in sums])
        moves = by_sum.sum(axis=2)
        starts = branch_scores(sums, self.x, None) - moves
        # In each short step the sums move in turn, so that their effects add up exactly.
        effects, here = np.zeros_like(moves), starts.copy()
        for step in range(_PATH_STEPS):
            for index in range(len(sums))[:: -1 if step % 2 else 1]:
                before = combine(*here)
                here[index] += moves[index] / _PATH_STEPS
                effects[index] += combine(*here) - before
        for index, is_still in enumerate(np.abs(moves) < _STILL):
            # Parts that cancel leave a sum where it was, and its slope is then taken there.
            nudged = here + _STILL * (np.arange(len(sums)) == index)[:, None]
            effects[index, is_still], moves[index, is_still] = (combine(*nudged) - combine(*here))[is_still], _STILL
        return np.einsum("sn,snp->np", effects / moves, by_sum)

    def of_any(self, scores: Callable[[Design], Array]) -> Array:
        """The mean of a part's effects as the first to change and as the last.

        That is exact unless three parts interact. It scores all the rows twice for each part.
        """
        x = self.x.to_array()
        of_rows, of_reference = scores(self.x), scores(Design(self.reference[None]))
        amounts = np.empty((len(x), self.parts))
        for part in range(self.parts):
            is_of_part = self.part_of_term == part
            as_first = scores(Design(np.where(is_of_part, x, self.reference))) - of_reference
            as_last = of_rows - scores(Design(np.where(is_of_part, self.reference, x)))
            amounts[:, part] = (as_first + as_last) / 2
        return amounts

    def _by_part(self, branch: Branch) -> dict[int, Branch]:
        by_part: dict[int, Branch] = defaultdict(tuple)
        for step in branch:
            question, _ = step
            by_part[int(self.part_of_term[question.terms[0]])] += (step,)
        return dict(by_part)

    def _reach_of_reference(self, steps: Branch, reference: Answers) -> float:
        """Of steps about one part."""
        terms = sorted({term for question, _ in steps for term in question.terms})
        if not self.is_share[terms].all():
            return float(reference.reach(steps)[0])
        # The reference is a mix: of rows that have one of these terms each, and of one that has none.
        options = np.tile(np.where(self.is_share, 0, self.reference), (len(terms) + 1, 1))
        options[np.arange(len(terms)), terms] = 1
        shares = np.append(self.reference[terms], 1 - self.reference[terms].sum())
        return float(Answers(Design(options), None).reach(steps) @ shares)
