"""A loss with one kink and a penalty of absolute values, as a linear program for HiGHS."""

import warnings

import numpy as np
from scipy import optimize, sparse

from benchmarks.problems import Matrix

_TOLERANCES = ("optimality", "ipm_optimality", "primal_feasibility", "dual_feasibility")


class DualProgram:
    """The dual of: minimise meanᵢ max(lowerᵢ·rᵢ, upperᵢ·rᵢ) + alpha·‖D·coef‖₁, where r = y − x·coef − intercept.

    It is: maximise y·u subject to xᵀu = Dᵀv, Σu = 0, lower ≤ u ≤ upper and |v| ≤ rows·alpha. That has a constraint for
    each column where the primal has one for each row, and HiGHS is the quicker on it. The model is the multipliers.
    """

    def __init__(self, x: Matrix, y: np.ndarray, slopes: tuple[np.ndarray, np.ndarray], penalised: Matrix) -> None:
        """`slopes` is (lower, upper), and `penalised` is D."""
        self._row_bounds, self._terms = np.column_stack(slopes), penalised.shape[0]
        self._costs = np.concatenate([-y, np.zeros(self._terms)])
        blocks = [[sparse.csc_matrix(x.T), -penalised.T], [sparse.csc_matrix(np.ones(len(y))), None]]
        self._constraints = sparse.bmat(blocks, format="csc")

    def solve(self, alpha: float, method: str, tol: float | None = None) -> tuple[np.ndarray, float]:
        """The coefficients and the intercept. A tolerance of None is HiGHS's default."""
        reach = len(self._row_bounds) * alpha
        bounds = np.vstack([self._row_bounds, np.tile([-reach, reach], (self._terms, 1))])
        zeros = np.zeros(self._constraints.shape[0])
        options: dict[str, bool | str | float] = {"presolve": False}  # it finds nothing to remove
        if tol is not None:  # HiGHS rejects its own answer unless they are all loosened together
            options |= {f"{name}_tolerance": tol for name in _TOLERANCES}
        if method == "highs-ipm":  # the objective needs no vertex
            options["run_crossover"] = "off"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optimize.OptimizeWarning)  # about options that SciPy only passes on
            found = optimize.linprog(
                self._costs, A_eq=self._constraints, b_eq=zeros, bounds=bounds, method=method, options=options
            )
        if not found.success:
            raise RuntimeError(found.message)
        model = -found.eqlin.marginals
        return model[:-1], model[-1]
