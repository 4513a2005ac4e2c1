"""From a file's bytes to text."""

from __future__ import annotations

import codecs
import re
import unicodedata

from earl_spark.errors import InputError


def encoding_of(content: bytes) -> str:
    """UTF-16, UTF-32 or UTF-8 where the bytes say so, and otherwise the Western Windows code page."""
    head = content[:200]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 4:
        return "utf-16le" if head[1::2].count(0) > head[::2].count(0) else "utf-16be"
    try:
        # This decoder allows a cut through the last character, as in the start of a larger file.
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        if _could_be_western(content):
            return "windows-1252"
        raise InputError(
            "The file is neither sound UTF-8 nor Western Windows text. Save it as UTF-8, or for a source, name "
            "its code page in source.options.encoding, such as cp1251 or gbk.",
            code="bad_encoding",
        ) from None
    return "utf-8"


def _could_be_western(content: bytes) -> bool:
    """Western text has its accents one or two at a time, and they seldom spell out UTF-8."""
    as_utf8 = content.decode("utf-8", "replace")
    not_ascii = len(as_utf8) - len(as_utf8.encode("ascii", "ignore"))
    not_utf8 = as_utf8.count("\ufffd")
    return not re.search(rb"[\x80-\xff]{4}", content) and not_utf8 > not_ascii / 2


def decode(content: bytes, encoding: object = None) -> str:
    """The text, without a byte-order mark or the padding that old programs put at the end."""
    try:
        text = content.decode(str(encoding or encoding_of(content)), errors="replace")
    except LookupError:
        raise InputError(
            f"source.options.encoding {encoding!r} is not known. Use a name such as cp1251.", code="bad_encoding"
        ) from None
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a\0"))
