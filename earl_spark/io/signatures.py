"""What a file's first bytes say that it is. They count for more than its name, which is often wrong or lacking."""

from __future__ import annotations

import re

from earl_spark.errors import InputError

HEAD_BYTES = 4096

# These are read as cells, whatever the file is called.
_READ = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "spss": rb"\$FL[23]",
    "por": rb"(?s).{0,80}ASCII SPSS PORT FILE",
    "r": rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_EXPORT = "Export the table as CSV or Parquet"
_UNPACK = "Unpack it"
# What each is called, and the remedy.
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": ("an old Excel workbook (.xls), or one with a password", "Save it as a plain .xlsx"),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file, which only SAS reads", "Export it with the XPORT engine"),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalog of formats", "Give the data file, and this as options.catalog"),
    rb"PAR1\x15|ORC[\x00-\x08]|ARROW1\x00": (
        "a Parquet, ORC or Arrow file, but packed or named as another format",
        "Unpack it, or set source.format",
    ),
    rb"Obj\x01": ("an Avro file", "Set source.format: avro, on a Spark that has that library"),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89HDF": ("an HDF5 file", _EXPORT),
    rb"MATLAB \d": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code when it is opened", _EXPORT),
    rb"SQLite format 3\x00": ("a SQLite database", _EXPORT),
    rb"(?s).{8}DUCK[\x00-\xff]\x00": ("a DuckDB database", _EXPORT),
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": ("an XML or HTML document", _EXPORT),
    rb"(?i)(\s|%[^\n]*\n)*@relation\s": ("a Weka ARFF file", _EXPORT),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("an LZ4 archive", _UNPACK),
    rb"(?s).{257}ustar[\x00 ]": ("a tar archive", _UNPACK),
}


def format_by_content(content: bytes, path: str) -> str | None:
    """None for text, and for what is not known. Refuses a format that is known and not read."""
    head = content[:HEAD_BYTES]
    for pattern, (what, remedy) in _NOT_READ.items():
        if re.match(pattern, head):
            raise not_read(path, what, remedy)
    return next((file_format for file_format, pattern in _READ.items() if re.match(pattern, head)), None)


def not_read(path: str, what: str, remedy: str = _EXPORT) -> InputError:
    return InputError(f"The source {path} is {what}. That format is not read. {remedy}.", code="unknown_format")
