"""Reads a column that holds a list of codes in each row. It stays sparse: only the codes that a row has are stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse as sp

from earl_spark.core.design import Array
from earl_spark.data.columns import ArrowColumn, as_labels, codes_of, kind_of
from earl_spark.data.labels import caseless, level_hashes


@dataclass(frozen=True)
class CodeLists:
    """Row i has the `codes` at the indices `entries[offsets[i]:offsets[i + 1]]`, each once."""

    codes: pa.Array
    entries: Array
    offsets: Array

    @staticmethod
    def read(column: ArrowColumn) -> CodeLists:
        """Codes are compared as labels are. A null list is an empty one, and a null or blank code is none."""
        if kind_of(column.type) != "codes":
            return CodeLists(pa.array([], pa.string()), np.zeros(0, np.int32), np.zeros(len(column) + 1, np.int32))
        cells, (*spellings, _) = codes_of(as_labels(pc.list_flatten(column)))
        usual = first_spellings([str(spelling) for spelling in spellings])
        index_of = {code: index for index, code in enumerate(usual)}
        blank = len(usual)
        indices = np.array([*(index_of[str(caseless(spelling))] for spelling in spellings), blank], np.int32)
        has = sp.csr_matrix((np.ones(len(cells), bool), indices[cells], _offsets(column)), (len(column), blank + 1))
        has.sum_duplicates()
        has = has[:, :blank]
        return CodeLists(pa.array(list(usual.values()), pa.string()), has.indices, has.indptr)

    @staticmethod
    def stored(column: pa.ChunkedArray) -> CodeLists:
        """From what `to_arrow` gave."""
        coded = pc.list_flatten(column).unify_dictionaries().combine_chunks()
        return CodeLists(coded.dictionary, coded.indices.to_numpy(), _offsets(column))

    def to_arrow(self) -> pa.ListArray:
        coded = pa.DictionaryArray.from_arrays(pa.array(self.entries, pa.int32()), self.codes)
        return pa.ListArray.from_arrays(pa.array(self.offsets, pa.int32()), coded)

    @property
    def sizes(self) -> Array:
        """How many codes each row has."""
        return np.diff(self.offsets)

    def row_hashes(self) -> Array:
        """The same for lists with the same codes, in any order."""
        running_sum = np.zeros(len(self.entries) + 1, np.uint64)
        np.cumsum(level_hashes(self.codes)[self.entries], out=running_sum[1:])
        return np.diff(running_sum[self.offsets])

    def indicators(self, known: Array) -> sp.csr_matrix:
        """(n, known): which rows have each of the codes with these `level_hashes`."""
        positions = pc.index_in(level_hashes(self.codes), pa.array(known, pa.uint64())).fill_null(-1).to_numpy()
        columns = positions[self.entries]
        is_known = columns >= 0
        offsets = np.append(0, np.cumsum(is_known))[self.offsets]
        return sp.csr_matrix((np.ones(offsets[-1]), columns[is_known], offsets), (len(offsets) - 1, len(known)))


def first_spellings(codes: Sequence[str]) -> dict[str, str]:
    """By caseless code, the spelling that sorts first. Unlike the commonest, it is the same however rows are cut up."""
    return {str(caseless(code)): code for code in sorted(codes, reverse=True)}


def count_name(column: str) -> str:
    """Of the number of codes in a row's list, which the default nuisance models see. No table has that column."""
    return f"{column} (number of codes)"


def entry_count(table: pa.Table | pa.RecordBatch) -> int:
    """How many codes all its lists hold."""
    lists = [column for column in table.columns if kind_of(column.type) == "codes"]
    return sum(int(_offsets(column)[-1]) for column in lists)


def _offsets(column: ArrowColumn) -> Array:
    return np.append(0, np.cumsum(pc.list_value_length(column).fill_null(0).to_numpy()))
