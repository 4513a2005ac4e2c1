"""The tree of depth at most 2 that gains most, found exactly from the sums over each pair of questions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.policy.branching.questions import Branch, Question

# Under a cap, the yes side of a split is offered each of these shares of the places, and the no side gets the rest.
PLACE_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)


@dataclass(frozen=True)
class Leaf:
    score: float


@dataclass(frozen=True)
class Fork:
    question: Question
    no: Tree
    yes: Tree


Tree = Leaf | Fork
TREAT, LEAVE = Leaf(1.0), Leaf(-1.0)


def leaves(tree: Tree, branch: Branch = ()) -> Iterator[tuple[Branch, Leaf]]:
    if isinstance(tree, Leaf):
        yield branch, tree
    else:
        yield from leaves(tree.no, (*branch, (tree.question, False)))
        yield from leaves(tree.yes, (*branch, (tree.question, True)))


@dataclass(frozen=True)
class Parts:
    """Of R sets of rows: each one's total (…, R), and the part of it that answers yes to each question (…, R, Q)."""

    totals: Array
    if_yes: Array

    @property
    def if_no(self) -> Array:
        return self.totals[..., None] - self.if_yes


@dataclass(frozen=True)
class PairSums:
    """An amount's `total`, and its sums (Q, Q) over the rows that answer yes to two questions.

    The benefit of several arms has a first axis for them.
    """

    total: Array
    pairs: Array

    def __sub__(self, other: PairSums) -> PairSums:
        return PairSums(self.total - other.total, self.pairs - other.pairs)

    def parts(self, side: bool | None) -> Parts:
        """Of the rows that give this answer to each question, or with None, of all the rows."""
        total = np.asarray(self.total)[..., None]
        one_way = self.pairs.diagonal(axis1=-2, axis2=-1)
        if side is None:
            return Parts(total, one_way[..., None, :])
        return Parts(one_way, self.pairs) if side else Parts(total - one_way, one_way[..., None, :] - self.pairs)


@dataclass(frozen=True)
class Found:
    """A tree's `gain` over treating nobody is net of the price of its splits. It takes `places` under a cap."""

    tree: Tree
    gain: float
    places: float


@dataclass(frozen=True)
class _Stumps:
    """The best tree of depth at most 1 for each of R sets of rows. A `question` of −1 means no split."""

    question: Array
    treats_yes: Array
    gain: Array
    places: Array

    def found(self, index: int, questions: Sequence[Question]) -> Found:
        yes, no = (TREAT, LEAVE) if self.treats_yes[index] else (LEAVE, TREAT)
        tree = yes if self.question[index] < 0 else Fork(questions[self.question[index]], no, yes)
        return Found(tree, float(self.gain[index]), float(self.places[index]))


@dataclass(frozen=True)
class Search:
    """Over one set of rows. A leaf needs the `fewest` of its `patients`. The `mass` is only for a cap."""

    questions: Sequence[Question]
    patients: PairSums
    fewest: float
    mass: PairSums | None

    def best(self, benefit: PairSums, depth: int, price: float, room: float = np.inf) -> Found:
        """Each split costs the `price`, and the treated take at most `room` of the mass."""
        shallow = self._stumps(benefit, None, price, np.array([room])).found(0, self.questions)
        if depth < 2 or not self.questions:
            return shallow
        deep = (self._best_root(*self._sides(benefit, price, room, share), price) for share in shares_of(room))
        return first_best([shallow, *deep])

    def promising_roots(self, benefit: PairSums, price: float) -> Array:
        """The questions that may be asked first, in the order of the best depth-2 tree that starts with each."""
        gains = self._root_gains(*self._sides(benefit, price, np.inf, 1.0))
        order = np.argsort(-gains, kind="stable")
        return order[np.isfinite(gains[order])]

    def _sides(self, benefit: PairSums, price: float, room: float, share: float) -> tuple[_Stumps, _Stumps]:
        yes = self._stumps(benefit, True, price, np.full(len(self.questions), share * room))
        return self._stumps(benefit, False, price, room - yes.places), yes

    def _root_gains(self, no: _Stumps, yes: _Stumps) -> Array:
        # In single precision, so that the order of the rows cannot decide between two equally good questions.
        return np.where(self._is_allowed[None][0], no.gain + yes.gain, -np.inf).astype(np.float32)

    def _best_root(self, no: _Stumps, yes: _Stumps, price: float) -> Found:
        root = int(self._root_gains(no, yes).argmax())
        if not self._is_allowed[None][0, root]:
            return Found(LEAVE, 0.0, 0.0)
        return joined(self.questions[root], no.found(root, self.questions), yes.found(root, self.questions), price)

    def _stumps(self, benefit: PairSums, side: bool | None, price: float, room: Array) -> _Stumps:
        gains = benefit.parts(side)
        if gains.totals.ndim > 1:
            return self._stumps_of_several(gains, side, price)
        masses = None if self.mass is None else self.mass.parts(side)
        sets = np.arange(len(gains.totals))
        whole_mass = np.zeros(len(sets)) if masses is None else masses.totals
        treats_all = (gains.totals > 0) & (whole_mass <= room)
        best = _Stumps(np.full(len(sets), -1), treats_all, gains.totals * treats_all, whole_mass * treats_all)
        for treats_yes in (True, False) if self.questions else ():
            gain = gains.if_yes if treats_yes else gains.if_no
            is_allowed, places = self._is_allowed[side], np.broadcast_to(0.0, gain.shape)
            if masses is not None:
                places = masses.if_yes if treats_yes else masses.if_no
                is_allowed = is_allowed & (places <= room[:, None])
            question = np.where(is_allowed, gain.astype(np.float32), -np.inf).argmax(axis=1)
            net_gain = gain[sets, question] - price
            is_better = is_allowed[sets, question] & (net_gain > best.gain)
            best = _Stumps(
                question=np.where(is_better, question, best.question),
                treats_yes=np.where(is_better, treats_yes, best.treats_yes),
                gain=np.where(is_better, net_gain, best.gain),
                places=np.where(is_better, places[sets, question], best.places),
            )
        return best

    def _stumps_of_several(self, gains: Parts, side: bool | None, price: float) -> _Stumps:
        """Each side gets its best arm. The leaves do not say which, and there is no cap."""
        unsplit = gains.totals.max(axis=0)
        sets = np.arange(len(unsplit))
        stumps = _Stumps(np.full(len(sets), -1), np.ones(len(sets), bool), unsplit, np.zeros(len(sets)))
        if not self.questions:
            return stumps
        gain = np.where(self._is_allowed[side], gains.if_yes.max(axis=0) + gains.if_no.max(axis=0), -np.inf)
        question = gain.astype(np.float32).argmax(axis=1)
        net_gain = gain[sets, question] - price
        return replace(stumps, question=np.where(net_gain > unsplit, question, -1), gain=np.maximum(net_gain, unsplit))

    @cached_property
    def _is_allowed(self) -> dict[bool | None, Array]:
        """By side, as in `PairSums.parts`: marks the splits that leave enough patients on both sides."""
        parts = {side: self.patients.parts(side) for side in (None, False, True)}
        return {side: np.minimum(each.if_yes, each.if_no) >= self.fewest for side, each in parts.items()}


def shares_of(room: float) -> Sequence[float]:
    return PLACE_SHARES if np.isfinite(room) else (1.0,)


def joined(question: Question, no: Found, yes: Found, price: float) -> Found:
    return Found(Fork(question, no.tree, yes.tree), no.gain + yes.gain - price, no.places + yes.places)


def first_best(trees: Sequence[Found]) -> Found:
    return trees[int(np.array([each.gain for each in trees], np.float32).argmax())]
