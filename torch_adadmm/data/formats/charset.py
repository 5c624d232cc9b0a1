"""Finds a text's encoding, and turns the text into UTF-8."""

import codecs
import io
from typing import Any

UTF_8, WINDOWS = "utf-8", "cp1252"
# UTF-32's mark starts with UTF-16's, so it is tried first.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", UTF_8)
_NAMES = {WINDOWS: "Windows-1252", "iso8859-1": "Latin-1"}
_ONE_BYTE = ("cp125", "iso8859", "mac-", "koi8", "cp437", "cp85", "ascii")
_NOT_UTF_8 = "\udcff"  # is written as the byte FF, which no UTF-8 text holds

codecs.register_error("torch_adadmm.mark", lambda error: (_NOT_UTF_8, error.end))


def find_encoding(sample: bytes, chosen: str | None) -> tuple[str | None, int]:
    """The encoding, or None if the sample is ASCII and so does not tell; and the length of its byte order mark."""
    for encoding in _MARKED:
        if sample.startswith(mark := "\ufeff".encode(encoding)):
            return encoding, len(mark)
    if chosen:
        name = codecs.lookup(chosen).name.removesuffix("-sig")
        if name not in ("utf-16", "utf-32"):
            return name, 0
        return f"{name}-{'be' if sample.startswith(bytes(1)) else 'le'}", 0
    for encoding, high, low in (("utf-16-le", sample[1::2], sample[::2]), ("utf-16-be", sample[::2], sample[1::2])):
        if 2 * high.count(0) > len(high) > 1 and 20 * low.count(0) < len(low):
            return encoding, 0
    if sample.isascii():
        return None, 0
    text = codecs.getincrementaldecoder(UTF_8)("replace").decode(sample)  # the sample may end within a letter
    wrong = text.count("\ufffd") - sample.count("\ufffd".encode())
    right = len(text) - len(text.encode("ascii", "ignore")) - wrong
    return (UTF_8 if right >= wrong else WINDOWS), 0


def encoding_name(encoding: str) -> str:
    return _NAMES.get(encoding, encoding.removesuffix("-le").removesuffix("-be").upper())


def keeps_ascii(encoding: str | None) -> bool:
    """A byte below 128 is always that ASCII letter, so the text can be cut into lines before it is decoded."""
    return encoding in (None, UTF_8) or encoding.startswith(_ONE_BYTE)


def guess_lines(data: bytes) -> bytes:
    """Each line as UTF-8 if it is that, else as Windows-1252. So the result does not depend on the blocks."""
    lines = []
    for line in data.split(b"\n"):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode(WINDOWS, "torch_adadmm.mark"))
    return "\n".join(lines).encode(errors="surrogateescape")


class Transcoded(io.RawIOBase):
    """A stream in any encoding, read as UTF-8. What cannot be decoded stays invalid, to be reported with its line."""

    def __init__(self, stream: io.BufferedReader, encoding: str) -> None:
        self._stream, self._ready = stream, io.BytesIO()
        self._decoder = codecs.getincrementaldecoder(encoding)("torch_adadmm.mark")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self._ready.readinto(buffer)):
            data = self._stream.read(1 << 18)
            text = self._decoder.decode(data, final=not data)
            if not data and not text:
                break
            self._ready = io.BytesIO(text.encode(errors="surrogateescape"))
        return count
