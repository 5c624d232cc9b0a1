import os

# Tests run side by side on small data, where a pool's threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
