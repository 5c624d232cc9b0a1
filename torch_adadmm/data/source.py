"""Where the data is, and what the user wants from it."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from torch_adadmm.data.files import find_files
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.roles import ROLES, Role
from torch_adadmm.errors import InputError

MISSING = ("refuse", "drop", "mean", "zero")
MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|"}  # as words, they need no quotes


@dataclass(frozen=True)
class Source:
    path: str | None  # None is data bundled with scikit-learn; %d stands for the worker's number, from 0
    classify: bool  # the target holds class labels
    # A name, a position from 0 (negative from the end), or several. None is the last column.
    target: str | int | tuple[str | int, ...] | None = None
    drop: tuple[str | int, ...] = ()
    supervised: bool = True  # if not, no target is read, and `target` only names one more column to leave out
    weight: str | int | None = None  # the column of row weights
    missing: str = "refuse"  # what becomes of an empty cell: one of MISSING
    missing_target: str = "auto"  # "drop" leaves out the rows without a target, whatever `missing` says
    categorical: tuple[str | int, ...] = ()  # columns to one-hot encode, whatever they hold
    # Each of the rest is found from the file if it is None.
    delimiter: str | None = None  # one character; " " stands for any run of blanks
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    zero_based: bool | None = None  # LIBSVM indices count from 0
    sheet: str | int | None = None  # of a workbook: a name, or a position from 0
    date_order: str | None = None  # "dmy" or "mdy", for the dates that could be either
    kinds: Kinds | None = None  # the master's, from the counts of all the rows
    # The columns of the other ROLES.
    offset: str | int | None = None
    exposure: str | int | None = None
    group: str | int | None = None
    fold: str | int | None = None
    cross_validated: bool = True  # if not, `group` and `fold` only name one more column to leave out
    proportions: bool = False  # class labels that turn out to be proportions may be read as numbers
    target_path: str | None = None  # the targets' own files, among whose columns `target` then chooses
    validation_path: str | None = None  # these two are read by the master alone
    validation_target_path: str | None = None

    def __post_init__(self) -> None:
        if self.group is not None and self.fold is not None:
            raise InputError("data.fold gives each row its fold, which leaves data.group no say. Remove one of them.")
        if self.target_path and (self.path is None or ("%d" in self.target_path) != self.one_file_each):
            raise InputError("data.target_path goes with a data.path, and has a %d if and only if that has one.")
        if self.validation_path and (self.group is not None or self.fold is not None):
            raise InputError("data.validation_path takes the place of folds. Remove data.group or data.fold.")
        if self.validation_target_path and not self.validation_path:
            raise InputError("data.validation_target_path goes with a data.validation_path. Add that, or leave it out.")
        if self.missing_target not in ("auto", "drop"):
            raise InputError(f"data.missing_target must be auto or drop, not {self.missing_target!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"data.date_order must be dmy or mdy, not {self.date_order!r}.")
        if self.missing not in MISSING:
            raise InputError(f"data.missing must be refuse, drop, mean or zero, not {self.missing!r}.")
        if self.delimiter is not None and not re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", self.delimiter):
            raise InputError(
                f"data.delimiter must be {', '.join(MARKS)} or one ASCII sign that is no quote and no part of a "
                f"number, not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"data.decimal must be point or comma, not {self.decimal!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"data.encoding must name an encoding, such as utf-8, cp1250 or shift_jis, not {self.encoding!r}."
            ) from None

    @property
    def name(self) -> str:
        return "scikit-learn's bundled data" if self.path is None else self.path

    @property
    def targets(self) -> tuple[str | int, ...]:
        return self.target if isinstance(self.target, tuple) else () if self.target is None else (self.target,)

    @property
    def without_targets(self) -> "Source":
        """For the features' files, where the targets have their own."""
        return replace(self, supervised=False, classify=False, proportions=False, target=None)

    @property
    def roles(self) -> dict[Role, str | int]:
        return {role: column for role in ROLES if (column := getattr(self, role.name)) is not None}

    @property
    def holds_proportions(self) -> bool:
        return self.proportions and not self.classify

    @property
    def one_file_each(self) -> bool:
        return self.path is not None and "%d" in self.path

    def about_entries(self) -> int:
        """From the size of the first worker's files alone."""
        return 0 if self.path is None else sum(path.stat().st_size for path in self.files(0)) // 4

    def files(self, worker: int) -> list[Path]:
        """The files in which this worker finds its rows."""
        assert self.path is not None
        missing = f" for worker {worker}. Correct data.path, or set workers to the number of files."
        path = user_path(self.path.replace("%d", str(worker)) if self.one_file_each else self.path)
        files, others = (
            find_files(path, "data.path", missing if self.one_file_each else None),
            set(map(Path.resolve, self.target_files(worker))),
        )
        return [file for file in files if file.resolve() not in others] or files

    def target_files(self, worker: int) -> list[Path]:
        """They may lie in one folder with the features."""
        if self.target_path is None:
            return []
        return find_files(user_path(self.target_path.replace("%d", str(worker))), "data.target_path")


def user_path(text: str) -> Path:
    try:
        return Path(text).expanduser()
    except RuntimeError:  # "~draft.csv" names a file, not a user
        return Path(text)


def check_source(source: Source, workers: int) -> None:
    """Refuses missing and unreadable files at once, before any worker has been started for nothing."""
    if source.path is not None:
        for worker in range(workers if source.one_file_each else 1):
            source.files(worker)
