"""Reads the files of Stata and SAS as cells of text."""

from __future__ import annotations

import io

import pandas as pd

from earl_spark.io.cells import Cells, SourceFile, frame_cells, refusing_damage


def read_stata(file: SourceFile) -> Cells:
    with refusing_damage(file, "stata"):
        return frame_cells(pd.read_stata(io.BytesIO(file.content)), file)


def read_sas(file: SourceFile) -> Cells:
    with refusing_damage(file, "sas7bdat"):
        return frame_cells(pd.read_sas(io.BytesIO(file.content), format="sas7bdat"), file)


def read_sas_transport(file: SourceFile) -> Cells:
    with refusing_damage(file, "xport"):
        return frame_cells(pd.read_sas(io.BytesIO(file.content), format="xport"), file)
