"""Tells the kinds of file apart by their content."""

import mmap
from pathlib import Path
from typing import Literal

from torch_adadmm.data.formats.compression import compression_of, unpacked, zip_members, zip_names
from torch_adadmm.errors import InputError

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"  # the container of .xls, and of an .xlsx with a password
_OLD_TORCH_SAVE = b"\x8a\nl\xfc\x9cF"  # the number that its first pickle holds
_UNREAD = {
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a database",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


def format_of(path: Path) -> Literal["text", "parquet", "npy"]:
    """A workbook counts as text, which is how `TextFile` presents its sheet. Any file of arrays is "npy"."""
    if is_safetensors(path):
        return "npy"
    if is_workbook(path):
        return "text"
    compression = compression_of(path)
    if compression == "zip" and any(name.endswith("/data.pkl") for name in zip_names(path)):
        raise _from_torch_save(path)
    if compression == "zip" and (names := zip_members(path)) and all(name.endswith(".npy") for name in names):
        return "npy"
    with unpacked(path, compression) as stream:
        magic = stream.read(16)
    if magic.startswith(_OLD_OFFICE):
        if _has_password(path):
            raise InputError(f"{path} is a workbook with a password. Save a copy without one.")
        raise InputError(f"{path} is an Excel workbook in the old .xls format. Save it as .xlsx or CSV.")
    if compression and magic.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} holds a workbook or another archive inside its {compression} one. Unpack it first.")
    if _OLD_TORCH_SAVE in magic:
        raise _from_torch_save(path)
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


def is_safetensors(path: Path) -> bool:
    """It starts with the length of a header in JSON. No text has such zeros."""
    with unpacked(path, None) as stream:
        start = stream.read(9)
    return start[5:] == b"\0\0\0{" or (path.suffix == ".safetensors" and bool(start))


def _from_torch_save(path: Path) -> InputError:
    return InputError(
        f"{path} is from torch.save, and so a pickle, which is not safe to load. If you trust it, convert it:\n"
        "    import torch, safetensors.torch\n"
        f"    data = torch.load({str(path)!r}, map_location='cpu')  # a tensor, or a dict with X and y\n"
        "    data = data if isinstance(data, dict) else {'X': data}\n"
        "    data = {name: tensor.contiguous().clone() for name, tensor in data.items()}\n"
        f"    safetensors.torch.save_file(data, {str(path.with_suffix('.safetensors'))!r})"
    )


def is_workbook(path: Path) -> bool:
    return compression_of(path) == "zip" and "xl/workbook.xml" in zip_names(path)


def _has_password(path: Path) -> bool:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find("EncryptedPackage".encode("utf-16-le")) >= 0
