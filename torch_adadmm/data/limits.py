"""The most that a file may ask for. Beyond these, a mistake is likelier than real data."""

import os

MAX_WIDTH = 100_000_000  # features
FREE_WIDTH = 1 << 21  # features that even a tiny file may have: enough for the usual hashing
MAX_LINE_BYTES = 1 << 27
MAX_QUOTED_BYTES = 1 << 17  # of a quoted cell that spans lines
MAX_WORKBOOK_BYTES = 1 << 28  # unpacked, and also of a sheet's text
MAX_SHEET_CELLS = 50_000_000  # rows times columns, the empty cells included


def most_features(file_bytes: int) -> int:
    """Every process holds some twenty float64 vectors of the width, which one wrong index must not decide."""
    return min(MAX_WIDTH, max(FREE_WIDTH, file_bytes))


def most_coefficients() -> int:
    """Features times classes or targets. No fit does with fewer than eight float64 copies of them."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 64
