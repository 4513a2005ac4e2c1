"""Local paths and URIs, through pyarrow's file systems."""

from __future__ import annotations

import re
import secrets
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from earl_spark.errors import InputError


def local_path(path: str) -> Path | None:
    """The absolute path on this machine, or None for a URI of another file system."""
    if path.startswith("file:"):
        return Path(unquote(re.sub(r"^file:(//(localhost)?)?", "", path)))
    if path.startswith("dbfs:/"):
        # Databricks mounts volumes under their own name, and the rest of its file system under /dbfs.
        inner = path.removeprefix("dbfs:").lstrip("/")
        mounted = Path("/" if inner.startswith("Volumes/") else "/dbfs") / inner
        return mounted if Path(*mounted.parts[:2]).is_dir() else None
    return None if re.match(r"[A-Za-z][\w+.-]+:/", path) else Path(path).expanduser().absolute()


def absolute(path: str) -> str:
    """A bare path made absolute, since a Spark server may have another working directory."""
    local = local_path(path)
    if local is None or path.startswith("dbfs:"):
        return path
    return f"file://{local}" if path.startswith("file:") else str(local)


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def locate(path: str) -> tuple[fs.FileSystem, str]:
    local = local_path(path)
    if local is not None:
        return fs.LocalFileSystem(), str(local)
    try:
        return fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", path))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot open {path}: {error}. Use a mounted path, or a URI that pyarrow reads.") from None


def renames_folders(path: str) -> bool:
    """Whether a folder can be renamed in one step. An object store has to copy it."""
    return locate(path)[0].type_name in ("local", "hdfs")


def exists(path: str) -> bool:
    system, inner = locate(path)
    return bool(system.get_file_info(inner).type != fs.FileType.NotFound)


def is_folder(path: str) -> bool:
    system, inner = locate(path)
    return bool(system.get_file_info(inner).type == fs.FileType.Directory)


def read_bytes(path: str, what: str, limit: int) -> bytes:
    system, inner = locate(path)
    try:
        if (system.get_file_info(inner).size or 0) <= limit:
            with system.open_input_stream(inner, compression=None) as stream:
                content: bytes = stream.read(system.get_file_info(inner).size or limit)
            return content
    except OSError:
        raise InputError(f"Cannot read the {what} {path}. Check that it is a file, and can be read.") from None
    raise InputError(f"The {what} {path} is larger than the limit of {limit / 1e6:,.0f} MB. Check the path.")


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
            f"Cannot create the folder {path} ({error.strerror}). Set {setting} to a writable folder."
        ) from None


def move(source: str, target: str) -> None:
    system, inner = locate(source)
    system.move(inner, locate(target)[1])


def remove(path: str) -> None:
    system, inner = locate(path)
    with suppress(FileNotFoundError):
        system.delete_dir(inner) if is_folder(path) else system.delete_file(inner)
