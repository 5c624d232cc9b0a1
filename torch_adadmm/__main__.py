"""`python -m torch_adadmm` is `adadmm`. It is the form that torchrun starts."""

import sys

from torch_adadmm.cli.train import main

if __name__ == "__main__":
    sys.exit(main())
