"""Local solves: argmin fᵢ(x) + λ·x + ½‖x − anchor‖² in the norm of a metric P. A file's name is a value of `solver`."""

from torch_adadmm.discovery import subclasses_by_module
from torch_adadmm.local_solvers.base import LocalSolver

SOLVERS: dict[str, type[LocalSolver]] = subclasses_by_module(__name__, LocalSolver)
