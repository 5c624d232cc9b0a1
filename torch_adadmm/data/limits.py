"""The most that a file may ask for. Beyond these, a mistake is likelier than real data."""

MAX_WIDTH = 5_000_000  # features; each process holds some twenty float64 vectors of this length
MAX_LINE_BYTES = 1 << 27
