"""Load the kernels, and call them with arrays."""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.native.building import FOLDER, built

_SOLVED = 0
_OUT_OF_MEMORY = 2


def call(name: str, *arguments: int | float | Array | None) -> bool:
    """Whether the kernel solved its problem. Arrays hold doubles or C ints, and those that it fills are contiguous."""
    held = [np.ascontiguousarray(own) if isinstance(own, np.ndarray) else own for own in arguments]
    status = getattr(_library(), name)(*map(_converted, held))
    if status == _OUT_OF_MEMORY:
        raise MemoryError
    return bool(status == _SOLVED)


def _converted(argument: int | float | Array | None) -> object:
    if isinstance(argument, np.ndarray):
        assert argument.dtype in (np.float64, np.intc)
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_double(argument) if isinstance(argument, float) else argument


@cache
def _library() -> ctypes.CDLL:
    """The install has built it. In a checkout it is built again whenever its source has changed."""
    from scipy.linalg import cython_blas, cython_lapack

    try:
        library = ctypes.CDLL(str(built(FOLDER)))
    except OSError as error:
        raise InputError(f"install: the kernels for hulls are missing ({error}); install the package again") from None
    routines = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    library.use_routines(*(_address(routines[name]) for name in ("dgemm", "dgemv", "dsyrk", "dtrsm", "dpotrf")))
    return library


def _address(capsule: object) -> ctypes.c_void_p:
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.c_void_p(pointer_of(capsule, name_of(capsule)))
