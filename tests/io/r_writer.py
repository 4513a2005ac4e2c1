"""Writes a data frame in R's serialization format, version 2. rdata's own writer does not take every pandas."""

import gzip
import struct
from pathlib import Path

import pandas as pd

SYMBOL, PAIR, CHARACTERS, DOUBLES, STRINGS, LIST, NIL = 1, 2, 9, 14, 16, 19, 254
IS_OBJECT, HAS_ATTRIBUTES, HAS_TAG, IS_UTF8 = 1 << 8, 1 << 9, 1 << 10, 8 << 12


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def characters(text):
    return integers(CHARACTERS | IS_UTF8, len(text.encode())) + text.encode()


def strings(texts):
    return integers(STRINGS, len(texts)) + b"".join(map(characters, texts))


def pairs(named):
    entries = [integers(PAIR | HAS_TAG, SYMBOL) + characters(name) + value for name, value in named.items()]
    return b"".join(entries) + integers(NIL)


def column(values):
    if pd.api.types.is_numeric_dtype(values):
        return integers(DOUBLES, len(values)) + values.to_numpy(">f8").tobytes()
    if isinstance(values.iloc[0], str):
        return strings(list(values))
    days = (pd.to_datetime(values) - pd.Timestamp(0)).dt.days.to_numpy(">f8").tobytes()
    return integers(DOUBLES | IS_OBJECT | HAS_ATTRIBUTES, len(values)) + days + pairs({"class": strings(["Date"])})


def data_frame(frame):
    attributes = {"names": strings(list(frame)), "class": strings(["data.frame"])}
    columns = b"".join(column(frame[name]) for name in frame)
    return integers(LIST | IS_OBJECT | HAS_ATTRIBUTES, frame.shape[1]) + columns + pairs(attributes)


def write_rds(frame, path):
    Path(path).write_bytes(gzip.compress(b"X\n" + integers(2, 0x40500, 0x20300) + data_frame(frame)))


def write_rda(frame, path):
    Path(path).write_bytes(b"RDX2\nX\n" + integers(2, 0x40500, 0x20300) + pairs({"cohort": data_frame(frame)}))
