"""The flags of `adadmm`. Everything else on the command line is a Hydra override."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torch_adadmm.errors import InputError

EXAMPLES = """examples:
  adadmm problem=logistic data.path=a9a problem.alpha=1e-4 workers=4
  adadmm -m data.path=wine.csv admm.rho=0.1,1 admm.tau=1,4 output_dir=sweep
  torchrun --standalone --nproc-per-node=5 -m torch_adadmm problem=logistic data.path=a9a
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written key=value; see `adadmm --help`.")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="adadmm",
        description="Trains a sparse linear model by asynchronous distributed ADMM.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="settings, in Hydra's grammar")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over the keys that list several values")
    parser.add_argument("-c", "--cfg", choices=["job"], help="print every key with its value, and run nothing")
    parser.add_argument("-cd", "--config-dir", type=Path, metavar="DIR", help="look for configs here first")
    parser.add_argument("-cn", "--config-name", default="config", metavar="NAME", help="start from this config")
    return parser.parse_intermixed_args(argv)
