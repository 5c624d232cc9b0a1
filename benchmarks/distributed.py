"""Adapters of the distributed solvers. Each runs on this machine's cores, with its data already partitioned."""

import os
import sys

import numpy as np
from scipy import sparse

from benchmarks.adapters import CORES, UNLIMITED, Fit, Model
from benchmarks.problems import Problem


def spark(problem: Problem) -> Fit:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.linalg import Vectors
    from pyspark.ml.regression import LinearRegression
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    options = {"spark.ui.enabled": "false", "spark.driver.memory": "6g", "spark.driver.host": "127.0.0.1"}
    session = SparkSession.builder.master(f"local[{CORES}]").config(map=options).getOrCreate()
    session.sparkContext.setLogLevel("ERROR")
    x = problem.x
    if sparse.issparse(x):
        vectors = [Vectors.sparse(x.shape[1], row.indices, row.data) for row in x]
    else:
        vectors = [Vectors.dense(row) for row in x]
    kind, y = (LogisticRegression, (problem.y + 1) / 2) if problem.loss == "logistic" else (LinearRegression, problem.y)
    # A checkpoint, unlike a cache, also keeps the rows out of the tasks that are sent at every iteration.
    frame = session.createDataFrame(list(zip(y.tolist(), vectors, strict=True)), ["label", "features"])
    frame = frame.localCheckpoint()

    def fit(tol: float) -> Model:
        estimator = kind(regParam=problem.alpha, elasticNetParam=1, standardization=False, tol=tol, maxIter=UNLIMITED)
        model = estimator.fit(frame)
        return model.coefficients.toArray(), model.intercept

    return fit


def dask_glm(problem: Problem) -> Fit:
    import dask.array
    from dask_glm import algorithms, families, regularizers

    class FreeInterceptL1(regularizers.L1):
        """dask-glm's own L1 would penalise the last column, of ones, and so solve another problem."""

        def proximal_operator(self, beta: np.ndarray, t: float) -> np.ndarray:
            return super().proximal_operator(beta, t * np.append(np.ones(len(beta) - 1), 0))

    rows, columns = problem.x.shape
    if rows * columns > 2e8:
        raise MemoryError(f"needs dense blocks of {8 * rows * columns / 1e9:.0f} GB")
    dense = problem.x.toarray() if sparse.issparse(problem.x) else problem.x
    # Its losses are sums over the rows, and its squared loss has no factor of a half.
    if problem.loss == "logistic":
        family, targets, penalty = families.Logistic, (problem.y + 1) / 2, rows * problem.alpha
    else:
        family, targets, penalty = families.Normal, problem.y, 2 * rows * problem.alpha
    block = -(-rows // CORES)
    x = dask.array.from_array(np.column_stack([dense, np.ones(rows)]), chunks=(block, -1)).persist()
    y = dask.array.from_array(targets, chunks=block).persist()

    def fit(tol: float, algorithm: str, **setting: float) -> Model:
        stop = {"abstol": tol, "reltol": 100 * tol} if algorithm == "admm" else {"tol": tol}
        beta = getattr(algorithms, algorithm)(
            x,
            y,
            regularizer=FreeInterceptL1(),
            lamduh=penalty,
            family=family,
            max_iter=UNLIMITED,
            normalize=False,
            **stop,
            **setting,
        )
        return beta[:-1], beta[-1]

    return fit
