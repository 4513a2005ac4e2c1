"""Gets from a file's bytes to its table, through any compression or zip archive around it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO

from earl_spark.errors import InputError
from earl_spark.io.cells import Cells, SourceFile, choose_member, refusing_damage
from earl_spark.io.formats import CELL_READERS, SUFFIXES, ZIP, suffix_of
from earl_spark.io.signatures import format_by_content, not_read

MAX_FILE_BYTES = 2_000_000_000
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
# Documents are zip archives too.
_DOCUMENTS = {"content.xml": "an OpenDocument file", "word/document.xml": "a Word document"}
_DOCUMENTS |= {"xl/workbook.bin": "a binary Excel workbook (.xlsb)"}


def read_file(file: SourceFile, named_format: str, in_archive: bool = False) -> Cells:
    """`named_format` is what the file's name or the settings say."""
    file = _decompressed(file)
    file_format = format_by_content(file.content, file.path) or named_format
    if file_format != ZIP:
        return CELL_READERS[file_format](file)
    with refusing_damage(file, "a zip archive or a workbook"), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return CELL_READERS["xlsx"](file)
        for name, what in _DOCUMENTS.items():
            if name in names:
                raise not_read(file.path, what)
        if in_archive:
            raise not_read(file.path, "a zip archive within another", "Unpack it")
        return _read_archive(archive, file)


def _decompressed(file: SourceFile) -> SourceFile:
    for mark, (name, opened) in _COMPRESSIONS.items():
        if re.match(mark, file.content):
            with refusing_damage(file, f"{name}, since it is cut short or damaged"):
                return replace(file, content=_whole(opened(io.BytesIO(file.content)), file.path))
    return file


def _whole(stream: io.BufferedIOBase | IO[bytes], path: str) -> bytes:
    """In pieces, since a small archive can hold more than there is memory for."""
    content = io.BytesIO()
    while piece := stream.read(2**24):
        content.write(piece)
        if content.tell() > MAX_FILE_BYTES:
            raise InputError(
                f"Unpacked, {path} is larger than {MAX_FILE_BYTES:,} bytes. Unpack it for Spark.", code="too_large"
            )
    return content.getvalue()


def _read_archive(archive: zipfile.ZipFile, file: SourceFile) -> Cells:
    """Of several files, such as a table and its codebook, it takes the one with the most of the wanted columns."""
    files = [entry for entry in archive.infolist() if not entry.is_dir() and not _is_hidden(entry.filename)]
    if any(entry.flag_bits & 1 for entry in files):
        raise not_read(file.path, "a zip archive with a password", "Unpack it")
    names = [entry.filename for entry in files]
    tables = [name for name in names if suffix_of(name) in SUFFIXES]
    if not names:
        raise InputError(f"The zip archive {file.path} is empty. Check the source.", code="damaged_file")

    def read_member(name: str) -> Cells:
        with archive.open(name) as stream:
            content = _whole(stream, file.path)
        options = {option: value for option, value in file.options.items() if option != "member"}
        member = SourceFile(f"{name} in {file.path}", content, options, file.wanted)
        named_format = SUFFIXES.get(suffix_of(name), "csv")
        if named_format not in (*CELL_READERS, ZIP):
            raise not_read(member.path, f"a {named_format} file within a zip archive", "Unpack it")
        return read_file(member, named_format, in_archive=True)

    def columns_of(name: str) -> list[str] | None:
        try:
            return list(read_member(name).table.column_names)
        except InputError:
            return None

    return read_member(choose_member(file, names if "member" in file.options else tables or names, columns_of))


def _is_hidden(name: str) -> bool:
    """macOS and Spark leave such files beside the data."""
    return any(part.startswith((".", "__MACOSX", "_SUCCESS")) for part in PurePosixPath(name).parts)
