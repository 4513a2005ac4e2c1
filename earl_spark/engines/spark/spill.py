"""Blocks as files that workers write and map into memory themselves, so that their bytes never cross the JVM.

A file holds a pickle and then the buffers of its arrays, each padded so that the next starts aligned.
"""

from __future__ import annotations

import mmap
import pickle
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

_SMALL_BYTES = 32_768
_ALIGNMENT = 64


def spilled(value: object, folder: str) -> bytes:
    """A pickle that loads as `value`. A large value goes to a new file, and the pickle only points there."""
    buffers: list[pickle.PickleBuffer] = []
    without_buffers = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    parts = [memoryview(without_buffers), *(buffer.raw() for buffer in buffers)]
    sizes = [part.nbytes for part in parts]
    if sum(sizes) < _SMALL_BYTES:
        return pickle.dumps(value, protocol=5)
    path = Path(folder) / f"{secrets.token_hex(12)}.block"
    with path.open("wb") as file:
        for part in parts:
            file.write(part)
            file.write(bytes(_padding(part.nbytes)))
    return pickle.dumps(_Pointer(str(path), sizes))


@dataclass(frozen=True)
class _Pointer:
    path: str
    sizes: list[int]

    def __reduce__(self) -> tuple[Callable[[str, list[int]], object], tuple[str, list[int]]]:
        """Makes unpickling give the value in the file, and not a pointer."""
        return _load, (self.path, self.sizes)


def _load(path: str, sizes: list[int]) -> object:
    with Path(path).open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    parts = []
    start = 0
    for size in sizes:
        parts.append(content[start : start + size])
        start += size + _padding(size)
    return pickle.loads(parts[0], buffers=parts[1:])


def _padding(size: int) -> int:
    return -size % _ALIGNMENT
