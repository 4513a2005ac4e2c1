"""The categories of a long list's codes, for which the default nuisance models adjust too.

One condition is written with many rare codes, none of which has the rows for an effect of its own. Together they do.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from scipy import sparse as sp

from earl_spark.core.design import Array
from earl_spark.data.code_lists import CodeLists
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import Codes
from earl_spark.data.labels import caseless, level_hashes
from earl_spark.data.profile import Tally

# A broader category pools conditions that have little in common, and makes the design dense.
_LARGEST_SHARE = 0.3
_MOST_CATEGORIES = 5000
_CATEGORY_LENGTH = 3
# An NDC ends in two digits for the package. Other long numbers, such as OMOP's concept ids, have no meaningful start.
_NDC_LENGTH, _PRODUCT_LENGTH, _LONGEST_NUMBERED_CODE = 11, 9, 5


def categories_name(column: str) -> str:
    """No table has that column."""
    return f"{column} (categories)"


def category_of(code: str) -> list[str]:
    """By its spelling alone: the start of an ICD or CPT code, or an NDC's product. A domain, as in dx:E119, stays."""
    domain, colon, rest = code.rpartition(":")
    rest = rest.replace(".", "")
    if rest.isdecimal() and len(rest) > _LONGEST_NUMBERED_CODE:
        return [domain + colon + rest[:_PRODUCT_LENGTH]] if len(rest) == _NDC_LENGTH else []
    return [domain + colon + rest[:_CATEGORY_LENGTH]]


@dataclass(frozen=True)
class CodeCategories(Codes):
    """Its `codes` are categories of those of the list `source`, and about these `shares` of the rows have them,
    from the commonest. `membership` (members, categories) is by the hashes in `members`.
    """

    source: str
    shares: Array = field(compare=False)
    members: Array = field(compare=False)
    membership: sp.csr_matrix = field(compare=False)

    def indicators(self, lists: CodeLists) -> sp.csr_matrix:
        return (lists.indicators(self.members) @ self.membership).sign()


def choose_categories(
    source: str, tally: Tally[str], rows: int, given: Mapping[str, Sequence[str]]
) -> CodeCategories | None:
    """A code has the categories that are `given` for it, or else the one that its spelling says."""
    stated = {caseless(code): categories for code, categories in given.items()}
    codes = sorted(tally.counts)
    by_category: dict[str, list[int]] = defaultdict(list)
    for index, code in enumerate(codes):
        for category in set(stated.get(caseless(code)) or category_of(str(caseless(code)))):
            by_category[category].append(index)
    # A chain of ancestors often has the same members all the way up.
    by_members = {tuple(members): name for name, members in sorted(by_category.items()) if len(members) > 1}
    code_shares = np.array([tally.counts[code] for code in codes]) / rows
    # As if a row's codes were independent.
    shares = {members: 1 - np.prod(1 - code_shares[list(members)]) for members in by_members}
    useful = [members for members, share in shares.items() if MIN_REPORTABLE_COUNT / rows <= share <= _LARGEST_SHARE]
    kept = sorted(useful, key=lambda members: -shares[members])[:_MOST_CATEGORIES]
    if not kept:
        return None
    starts = np.cumsum([0, *map(len, kept)])
    membership = sp.csc_matrix((np.ones(starts[-1]), np.concatenate(kept), starts), (len(codes), len(kept)))
    return CodeCategories(
        name=categories_name(source),
        codes=tuple(by_members[members] for members in kept),
        captions=("",) * len(kept),
        source=source,
        shares=np.array([shares[members] for members in kept]),
        members=level_hashes(pa.array(codes, pa.string())),
        membership=membership.tocsr(),
    )
