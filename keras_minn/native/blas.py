"""SciPy's BLAS product, called so that it adds in place and releases the interpreter lock."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

_GEMM_ARGUMENTS = 13  # all are pointers, as in Fortran


def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, add: bool = False) -> None:
    """Write `a @ b` to `out`, or `add` it. `out` is contiguous, and `a` and `b` are so or are transposes of such."""
    name, real = ("sgemm", ctypes.c_float) if out.dtype == np.float32 else ("dgemm", ctypes.c_double)
    a_form, a_stride = _layout(a)
    b_form, b_stride = _layout(b)
    rows = _integer(out.shape[0])
    columns = _integer(out.shape[1])
    depth = _integer(len(b))
    alpha = ctypes.byref(real(1))
    beta = ctypes.byref(real(1 if add else 0))
    # BLAS is column-major, so it computes the transpose: out' = alpha b' a' + beta out'.
    operands = b.ctypes.data, b_stride, a.ctypes.data, a_stride
    _gemm(name)(b_form, a_form, columns, rows, depth, alpha, *operands, beta, out.ctypes.data, columns)


@cache
def _gemm(name: str) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _GEMM_ARGUMENTS)(address)


def _integer(value: int) -> object:
    return ctypes.byref(ctypes.c_int(value))


def _layout(matrix: np.ndarray) -> tuple[bytes, object]:
    """Return BLAS's letter for whether the matrix is transposed, and its stride."""
    if matrix.flags.c_contiguous:
        return b"N", _integer(matrix.shape[1])
    return b"T", _integer(len(matrix))
