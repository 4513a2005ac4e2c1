"""Reads the files of Stata and SAS as cells of text."""

from __future__ import annotations

import io

import pandas as pd

from earl_spark.io.cells import Cells, SourceFile, cell_text, refusing_damage


def read_stata(file: SourceFile) -> Cells:
    with refusing_damage(file, "stata"):
        return _as_cells(pd.read_stata(io.BytesIO(file.content)), file)


def read_sas(file: SourceFile) -> Cells:
    with refusing_damage(file, "sas7bdat"):
        return _as_cells(pd.read_sas(io.BytesIO(file.content), format="sas7bdat"), file)


def read_sas_transport(file: SourceFile) -> Cells:
    with refusing_damage(file, "xport"):
        return _as_cells(pd.read_sas(io.BytesIO(file.content), format="xport"), file)


def _as_cells(frame: pd.DataFrame, file: SourceFile) -> Cells:
    encoding = file.options.get("encoding")
    columns = [[cell_text(value, encoding) for value in values.to_numpy()] for _, values in frame.items()]
    return Cells.of([cell_text(name) for name in frame.columns], columns)
