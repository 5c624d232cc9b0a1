"""Opens a file as the bytes that it holds, whether it is plain or compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from torch_adadmm.data.files import is_data
from torch_adadmm.errors import InputError

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def compression_of(path: Path) -> str | None:
    with unpacked(path, None) as stream:
        magic = stream.read(10)
    return next((name for name, pattern in _MAGIC.items() if re.match(pattern, magic)), None)


@contextmanager
def unpacked(path: Path, compression: str | None) -> Iterator[io.BufferedReader]:
    """Only the stream of a plain file can seek. Damage that shows while it is read becomes an InputError."""
    try:
        with path.open("rb") as raw, ExitStack() as stack:
            if compression is None:
                yield raw
            else:
                yield io.BufferedReader(stack.enter_context(_decompressed(path, raw, compression)))
    except _DAMAGE as error:
        raise _damaged(path, compression, error) from None


def zip_names(path: Path) -> list[str]:
    with unpacked(path, None) as raw:
        try:
            with zipfile.ZipFile(raw) as archive:
                return archive.namelist()
        except (*_DAMAGE, ValueError, NotImplementedError) as error:
            raise _damaged(path, "zip", error) from None


def zip_members(path: Path) -> list[str]:
    """The files in a zip archive, without those that an operating system adds."""
    names = zip_names(path)
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path} is an office document, but no .xlsx workbook. Save the sheet as CSV or .xlsx.")
    return [name for name in names if not name.endswith("/") and is_data(PurePosixPath(name).name)]


def _decompressed(path: Path, raw: io.BufferedReader, compression: str) -> Any:
    if compression == "gzip":
        return gzip.GzipFile(fileobj=raw)
    if compression == "bzip2":
        return bz2.BZ2File(raw)
    if compression == "xz":
        return lzma.LZMAFile(raw)
    if compression == "zstd":
        import pyarrow as pa

        return pa.CompressedInputStream(raw, "zstd")
    if len(names := zip_members(path)) != 1:
        raise InputError(f"{path} is a zip archive of {len(names)} files. Unpack it, and name one file or the folder.")
    try:
        return zipfile.ZipFile(raw).open(names[0])
    except (RuntimeError, ValueError):
        raise InputError(f"{path} is encrypted, damaged or packed in a rare way. Unpack it first.") from None


def _damaged(path: Path, compression: str | None, error: Exception) -> InputError:
    cause = f"is a damaged {compression} archive" if compression else "cannot be read"
    return InputError(f"{path} {cause} ({error}). Copy or download it again.")
