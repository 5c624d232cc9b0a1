import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import cython_lapack

from torch_adadmm import Lasso
from torch_adadmm.linalg.kernels import cholesky

WIDE = b"void (char *, int64_t *, double *, int64_t *, int64_t *)"


def table_of_wide_integers():
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule = new(("PyCapsule_New", ctypes.pythonapi))(ctypes.cast(DOES_NOTHING, ctypes.c_void_p), WIDE, None)
    return {"spotrf": capsule, "dpotrf": capsule}


DOES_NOTHING = cholesky.POTRF(lambda *_: None)
SCIPYS = {
    "as installed": cython_lapack,
    "no table": SimpleNamespace(),
    "no entry": SimpleNamespace(__pyx_capi__={}),
    "no capsule": SimpleNamespace(__pyx_capi__={"spotrf": 1, "dpotrf": 1}),
    "wide integers": SimpleNamespace(__pyx_capi__=table_of_wide_integers()),
}


@pytest.fixture(params=SCIPYS)
def any_scipy(request, monkeypatch):
    monkeypatch.setattr(cholesky, "cython_lapack", SCIPYS[request.param])
    cholesky.address_of.cache_clear()
    yield
    cholesky.address_of.cache_clear()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_factor_does_not_depend_on_scipys_private_table(any_scipy, dtype):
    rows = np.random.default_rng(0).normal(size=(20, 6))
    matrix = (rows.T @ rows).astype(dtype)
    factor = matrix.copy()
    assert cholesky.factor_in_place(factor)
    np.testing.assert_allclose(np.triu(factor), np.linalg.cholesky(matrix).T, atol=1e-5)
    np.testing.assert_array_equal(np.tril(factor, -1), np.tril(matrix, -1))
    assert not cholesky.factor_in_place(-matrix)


def test_a_fit_does_not_depend_on_it_either(any_scipy):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 120)) + rng.normal(size=(400, 1))
    y = x @ rng.normal(size=120)
    model = Lasso(alpha=0.01, tol=1e-10, workers=1, device="cpu").fit(x, y)
    slope, active = x.T @ (y - model.predict(x)) / len(y), model.coef_ != 0
    np.testing.assert_allclose(slope[active], 0.01 * np.sign(model.coef_[active]), atol=1e-5)


def test_the_installed_scipy_needs_no_fallback():
    assert cholesky._exported("spotrf") and cholesky._exported("dpotrf")
