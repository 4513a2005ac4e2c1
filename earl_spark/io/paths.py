"""Local paths and URIs, through pyarrow's file systems."""

from __future__ import annotations

import re
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from earl_spark.errors import InputError

_SCHEME = re.compile(r"[A-Za-z][\w+.-]+:/")


def local_path(path: str) -> Path | None:
    """The absolute path on this machine, or None for a URI of another file system."""
    if path.startswith("file:"):
        return Path(unquote(re.sub(r"^file:(//(localhost)?)?", "", path)))
    if path.startswith("dbfs:/"):
        # Databricks mounts volumes under their own name, and the rest of its file system under /dbfs.
        inner = path.removeprefix("dbfs:").lstrip("/")
        mounted = Path("/" if inner.startswith("Volumes/") else "/dbfs") / inner
        mount_point = Path(*mounted.parts[:2])
        return mounted if mount_point.is_dir() else None
    return None if _SCHEME.match(path) else Path(path).expanduser().absolute()


def absolute(path: str) -> str:
    """A bare path made absolute, since a Spark server may have another working directory."""
    local = local_path(path)
    if local is None or path.startswith("dbfs:"):
        return path
    return f"file://{local}" if path.startswith("file:") else str(local)


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def locate(path: str) -> tuple[fs.FileSystem, str]:
    """The file system, and the path within it."""
    local = local_path(path)
    if local is not None:
        return fs.LocalFileSystem(), str(local)
    try:
        return fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", path))
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot open {path}: {error}. Use a mounted path, or a URI that pyarrow reads.", code="bad_path"
        ) from None


def renames_folders(path: str) -> bool:
    """Whether a folder can be renamed in one step. An object store has to copy it."""
    system, _ = locate(path)
    return system.type_name in ("local", "hdfs")


def exists(path: str) -> bool:
    system, inner = locate(path)
    return bool(system.get_file_info(inner).type != fs.FileType.NotFound)


def is_folder(path: str) -> bool:
    system, inner = locate(path)
    return bool(system.get_file_info(inner).type == fs.FileType.Directory)


def read_bytes(path: str, what: str, limit: int) -> bytes:
    """A whole file of at most `limit` bytes. An error calls it `what`."""
    system, inner = locate(path)
    try:
        size = system.get_file_info(inner).size or 0
        if size <= limit:
            with system.open_input_stream(inner, compression=None) as stream:
                return stream.read(size or limit)
    except OSError:
        raise InputError(
            f"Cannot read the {what} {path}. Check that it is a file, and can be read.", code="bad_path"
        ) from None
    raise InputError(
        f"The {what} {path} is larger than the limit of {limit / 1e6:,.0f} MB. Check the path.", code="file_too_large"
    )


def write_text(path: str, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: str, content: bytes) -> None:
    """The file appears whole or not at all."""
    system, inner = locate(path)
    staged = f"{inner}.partial-{secrets.token_hex(3)}"
    with system.open_output_stream(staged, compression=None) as stream:
        stream.write(content)
    system.move(staged, inner)


def make_folder(path: str, setting: str) -> None:
    system, inner = locate(path)
    try:
        system.create_dir(inner)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {path} ({error.strerror}). Set {setting} to a writable folder.", code="bad_path"
        ) from None


def move(source: str, destination: str) -> None:
    system, inner_source = locate(source)
    _, inner_destination = locate(destination)
    system.move(inner_source, inner_destination)


def remove(path: str) -> None:
    """Removes a file or a folder, if it is there."""
    system, inner = locate(path)
    with suppress(FileNotFoundError):
        if is_folder(path):
            system.delete_dir(inner)
        else:
            system.delete_file(inner)


def new_name() -> str:
    """A name that sorts by time, and that no other run takes."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"
