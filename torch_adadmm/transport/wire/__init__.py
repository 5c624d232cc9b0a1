"""Messages between processes: their bytes, and the links that carry them."""
