"""Blocks as files that workers write and map into memory themselves, so that their bytes never cross the JVM."""

from __future__ import annotations

import mmap
import pickle
import secrets
from itertools import accumulate
from pathlib import Path
from typing import Any

_SMALL_BYTES = 32_768
_ALIGNMENT = 64


def spilled(value: Any, folder: str) -> bytes:
    """A pickle that loads as `value`. A large value goes to a new file, and the pickle only points there."""
    buffers: list[pickle.PickleBuffer] = []
    parts = [
        memoryview(pickle.dumps(value, protocol=5, buffer_callback=buffers.append)),
        *(own.raw() for own in buffers),
    ]
    sizes = [part.nbytes for part in parts]
    if sum(sizes) < _SMALL_BYTES:
        return pickle.dumps(value, protocol=5)
    path = Path(folder) / f"{secrets.token_hex(12)}.block"
    with path.open("wb") as file:
        for part in parts:
            file.write(part)
            file.write(bytes(-part.nbytes % _ALIGNMENT))
    return pickle.dumps(_Pointer(str(path), sizes))


class _Pointer:
    def __init__(self, path: str, sizes: list[int]) -> None:
        self.place = path, sizes

    def __reduce__(self) -> tuple[Any, ...]:
        return _mapped, self.place


def _mapped(path: str, sizes: list[int]) -> Any:
    with Path(path).open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    starts = accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0)
    first, *buffers = (content[start : start + size] for start, size in zip(starts, sizes, strict=False))
    return pickle.loads(first, buffers=buffers)
