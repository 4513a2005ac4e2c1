"""Reads the files of Stata, SAS and SPSS as cells of text. Their special missing values become empty cells."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from earl_spark.data.columns import SECONDS_IN_A_DAY
from earl_spark.errors import InputError
from earl_spark.io.cells import Cells, SourceFile, as_dates, frame_cells, refusing_damage, value_labels
from earl_spark.io.storage import DriverPath

if TYPE_CHECKING:
    from pyreadstat import metadata_container

Read = tuple[pd.DataFrame, "metadata_container"]

_MAX_CATALOG_BYTES = 200_000_000
_XPORT_TABLE = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8) ")


@dataclass(frozen=True)
class _DateFormats:
    """A number whose display format matches the `pattern` counts steps of so many `seconds` from the `origin`."""

    pattern: str
    origin: str
    seconds: int


# ReadStat's own lists lack many formats, and it cuts a duration off at 24 hours.
_SAS_DATES = (
    _DateFormats(r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|NLDATM.*", "1960", 1),
    _DateFormats(
        r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDA(TE|TX|Y)|WORDDAT[EX]|YEAR|YYMON|NLDATE.*"
        r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA|EURDF(DD|DE|MY|WDX|WKX)",
        "1960",
        SECONDS_IN_A_DAY,
    ),
)
_SPSS_DATES = (_DateFormats(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", "1582-10-14", 1),)
_SPSS_DURATIONS = r"[DM]?TIME"


def read_stata(file: SourceFile) -> Cells:
    """pandas knows all of Stata's dates, but only ReadStat tells which labels go with which column."""
    import pyreadstat

    with refusing_damage(file, "Stata"):
        frame = pd.read_stata(io.BytesIO(file.content), convert_categoricals=False)
        _, about = _read(partial(pyreadstat.read_dta, metadataonly=True), file.content, file)
        return _labelled(frame_cells(frame, file), about.variable_value_labels)


def read_sas(file: SourceFile) -> Cells:
    import pyreadstat

    with refusing_damage(file, "SAS"):
        return _sas_cells(_read(pyreadstat.read_sas7bdat, file.content, file), file)


def read_sas_transport(file: SourceFile) -> Cells:
    import pyreadstat

    if len(_XPORT_TABLE.findall(file.content)) > 1:
        raise InputError(
            f"The SAS transport file {file.path} holds several tables. Export the one that you need.", code="bad_source"
        )
    if len(file.content) % 80:
        # Its records have 80 bytes, and nothing in it says how many rows there should be.
        raise InputError(f"The SAS transport file {file.path} is cut short. Export it again.", code="damaged_file")
    with refusing_damage(file, "a SAS transport file"):
        return _sas_cells(_read(pyreadstat.read_xport, file.content, file), file)


def read_spss(file: SourceFile) -> Cells:
    import pyreadstat

    with refusing_damage(file, "SPSS"):
        return _spss_cells(_read(pyreadstat.read_sav, file.content, file), file)


def read_spss_portable(file: SourceFile) -> Cells:
    import pyreadstat

    with refusing_damage(file, "an SPSS portable file"):
        return _spss_cells(pyreadstat.read_por(io.BytesIO(file.content), disable_datetime_conversion=True), file)


def _read(reader: Callable[..., Read], content: bytes, file: SourceFile) -> Read:
    """An older file does not say how its text is encoded. If that is not UTF-8, it is taken for Western."""
    encoding = file.encoding
    try:
        return reader(io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True)
    except Exception:  # The bad byte is reported by Python or by ReadStat, each in its own way.
        if encoding is not None:
            raise
    return reader(io.BytesIO(content), encoding="windows-1252", disable_datetime_conversion=True)


def _sas_cells(read: Read, file: SourceFile) -> Cells:
    """SAS keeps value labels apart, in a catalog of formats."""
    import pyreadstat

    frame, about = read
    cells = frame_cells(_with_dates(frame, about, _SAS_DATES), file)
    if "catalog" not in file.options:
        return cells
    path = str(file.options["catalog"])
    content = DriverPath.of(path).read_bytes("catalog", _MAX_CATALOG_BYTES)
    with refusing_damage(replace(file, path=path), "a SAS catalog"):
        _, catalog = pyreadstat.read_sas7bcat(io.BytesIO(content), encoding=file.encoding)
    by_format = {_without_width(name): labels for name, labels in catalog.value_labels.items()}
    return _labelled(cells, {name: by_format.get(_format_of(name, about), {}) for name in frame.columns})


def _spss_cells(read: Read, file: SourceFile) -> Cells:
    frame, about = read
    for name in frame.columns:
        if re.fullmatch(_SPSS_DURATIONS, _format_of(name, about)):
            frame[name] = frame[name] / SECONDS_IN_A_DAY
    return _labelled(frame_cells(_with_dates(frame, about, _SPSS_DATES), file), about.variable_value_labels)


def _format_of(name: str, about: metadata_container) -> str:
    return _without_width(about.original_variable_types.get(name) or "")


def _without_width(display_format: str) -> str:
    return display_format.rstrip("0123456789.").upper()


def _with_dates(frame: pd.DataFrame, about: metadata_container, kinds: tuple[_DateFormats, ...]) -> pd.DataFrame:
    for name in frame.columns:
        for kind in kinds:
            if re.fullmatch(kind.pattern, _format_of(name, about)) and pd.api.types.is_numeric_dtype(frame[name]):
                frame[name] = as_dates(frame[name].to_numpy(float) * kind.seconds, kind.origin)
    return frame


def _labelled(cells: Cells, by_name: Mapping[str, Mapping[float | int, str]]) -> Cells:
    labels = {index: value_labels(by_name.get(name, {})) for index, name in enumerate(cells.table.column_names)}
    return replace(cells, labels={index: of_column for index, of_column in labels.items() if of_column.by_code})
