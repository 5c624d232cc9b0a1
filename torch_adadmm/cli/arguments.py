"""The flags of `adadmm`, and the parser that both commands use. Everything else is a Hydra override."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from torch_adadmm.errors import InputError

EPILOG = """common keys (`adadmm --cfg job` prints them all):
  preset=auto           picks the problem and alpha, and tidies the table
  data.path=FILE        a table, LIBSVM, Parquet or NumPy; by default, a sample
  data.target=COLUMN    by default, the last column
  problem=NAME          lasso (the default), logistic, binomial, svm, poisson,
                        gamma, tweedie, huber, quantile, group_lasso, sparse_pca
  problem.alpha=NUMBER  the penalty's weight; cv chooses it by cross-validation
  method=NAME           admm or newton; by default newton, unless a key is ADMM's
  workers=N             by default, one for each GPU or core
  output_dir=FOLDER     by default, a new folder under outputs/

examples:
  adadmm preset=auto data.path=houses.csv data.target=price
  adadmm problem=logistic data.path=a9a problem.alpha=1e-4 workers=4
  adadmm -m data.path=wine.csv admm.rho=0.1,1 admm.tau=1,4
  torchrun --standalone --nproc-per-node=5 -m torch_adadmm data.path=wine.csv
  adadmm-predict RUN_DIR new.csv --output predictions.csv
"""


class CommandParser(argparse.ArgumentParser):
    """Has --version, and refuses a mistake with one message."""

    def __init__(self, prog: str, description: str, **options: Any) -> None:
        super().__init__(prog, description=description, **options)
        self.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Version(argparse.Action):
    """argparse's own action needs the version beforehand, and so would search the installed packages on every run."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print(parser.prog, version("torch-adadmm"))
        parser.exit()


class _TrainParser(CommandParser):
    def error(self, message: str) -> NoReturn:
        super().error(f"{message}. Settings are written key=value")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _TrainParser(
        "adadmm",
        "Trains a sparse linear model by proximal Newton or asynchronous distributed ADMM.",
        usage="%(prog)s [options] [key=value ...]",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="settings, in Hydra's grammar")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over the keys that list several values")
    parser.add_argument("-c", "--cfg", choices=["job"], help="print every key with its value, and run nothing")
    parser.add_argument("-cd", "--config-dir", type=Path, metavar="DIR", help="look for configs here first")
    parser.add_argument("-cn", "--config-name", default="config", metavar="NAME", help="start from this config")
    # `python -m torch.distributed.launch` passes it. It also sets LOCAL_RANK, which is what we read.
    parser.add_argument("--local-rank", "--local_rank", type=int, help=argparse.SUPPRESS)
    return parser.parse_intermixed_args(argv)
