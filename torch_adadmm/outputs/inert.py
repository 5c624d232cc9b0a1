"""Keeps a user's text from being acted on, by a terminal or by a spreadsheet."""

import re

# Control characters but for tab and newline, the marks that reorder a line, and the bytes of a name that is not UTF-8.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf)", re.ASCII)


def printable(text: str) -> str:
    """Writes control characters as Python does, such as \\x1b."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def cell(value: object) -> str:
    """A cell of a CSV file: None is empty, and text that would be a formula gets a leading apostrophe."""
    text = "" if value is None else printable(str(value))
    is_formula = text.startswith("\t") or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula and not _NUMBER.fullmatch(text) else text
