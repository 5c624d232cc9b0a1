"""Tells the kinds of file apart by their content."""

from pathlib import Path
from typing import Literal

from torch_adadmm.data.compression import compression_of, unpacked, zip_members
from torch_adadmm.errors import InputError

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a database",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


def format_of(path: Path) -> Literal["text", "parquet", "npy"]:
    compression = compression_of(path)
    if compression == "zip" and (names := zip_members(path)) and all(name.endswith(".npy") for name in names):
        return "npy"
    with unpacked(path, compression) as stream:
        magic = stream.read(16)
    for start, kind in _UNREAD.items():
        if magic.startswith(start):
            raise InputError(f"{path} is {kind}, which cannot be read. Save the data as CSV or Parquet.")
    if magic.startswith(b"\x93NUMPY"):
        return "npy"
    if not magic.startswith(b"PAR1") or magic[4:5] >= b" " or magic[4:5] in b"\t\r\n":  # a column may be named PAR1
        return "text"
    if compression:
        raise InputError(f"{path} is a Parquet file in a {compression} archive. Unpack it first.")
    return "parquet"
