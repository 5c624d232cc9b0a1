"""Text in Hydra's grammar, which takes `=`, `~`, brackets and letters outside ASCII only in quotes."""

import re
import shlex

from hydra.core.override_parser.types import Quote, QuotedString

PATH_KEYS = ("output_dir", "problem.init")  # and those that end in `path`


def path_as_text(line: str) -> str:
    """Quotes a path, which also keeps 0.10 from becoming 0.1. A comma is left to Hydra: it may mean a sweep."""
    key, _, value = line.partition("=")
    is_hydras = value in ("", "null", "???") or value.startswith(("'", '"')) or "," in value or "${" in value
    is_path = key.lstrip("+") in PATH_KEYS or (key.lstrip("+").startswith("data.") and key.endswith("path"))
    return _quoted(line) if is_path and not is_hydras else line


def for_the_shell(line: str) -> str:
    """What to type so that the value of key=value arrives as text."""
    quoted = _quoted(line)
    return shlex.quote(quoted) if re.search(r'["$`\\!]', quoted) else f'"{quoted}"'


def _quoted(line: str) -> str:
    key, _, value = line.partition("=")
    quote = Quote.double if "'" in value else Quote.single
    return f"{key}={QuotedString(value, quote).with_quotes()}"
