"""MATLAB's files: versions 5 to 7, and 7.3, which is HDF5."""

import faulthandler
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy import sparse

from grrd.arrays import Array, Sparse
from grrd.errors import InputError
from grrd_tools.calibrate.foreign.variable import Variable, check_entries

_NUMERIC = "double", "single", "logical", "sparse", "int", "uint"


def in_mat(path: Path) -> list[Variable]:
    if h5py.is_hdf5(path):
        return _in_hdf5(path)
    listed = _apart(scipy.io.whosmat, path)
    return [
        Variable(
            name, shape, partial(_read, path, name, 0 if kind in ("sparse", "logical") else math.prod(shape))
        )
        for name, shape, kind in listed
        if kind.startswith(_NUMERIC)
    ]


def _read(path: Path, name: str, dense_entries: int) -> Sparse:
    check_entries(dense_entries, 1, path.stat().st_size)
    return _apart(scipy.io.loadmat, path, variable_names=[name])[name]


def _apart(read: Callable[..., Any], path: Path, **options: object) -> Any:
    """In a process of its own, since one damaged byte can crash SciPy's reader."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), faulthandler.disable) as process:
        try:
            return process.submit(read, str(path), appendmat=False, **options).result()
        except BrokenExecutor as error:
            raise InputError(
                "its reader has died: the file is damaged, or too large for the memory"
            ) from error


def _in_hdf5(path: Path) -> list[Variable]:
    variables = []
    with h5py.File(path, "r", locking=False) as file:
        for name in (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)):
            item = file[name]
            if "MATLAB_sparse" in item.attrs:
                shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            elif np.bytes_(item.attrs.get("MATLAB_class", b"")).decode().startswith(_NUMERIC):
                shape = (0, 0) if "MATLAB_empty" in item.attrs else item.shape[::-1]
            else:
                continue
            variables.append(Variable(name, shape, partial(_read_hdf5, path, name, shape)))
    return variables


def _read_hdf5(path: Path, name: str, shape: tuple[int, ...]) -> Sparse:
    def values(dataset: Any) -> Array:
        if dataset.external or dataset.is_virtual or dataset.file != file:
            raise InputError(f"{name} is kept in another file")
        if dataset.dtype.names:
            raise InputError("the matrix holds complex values, and must be real")
        check_entries(dataset.size, dataset.dtype.itemsize, path.stat().st_size)
        return np.asarray(dataset[()])

    with h5py.File(path, "r", locking=False) as file:
        item = file[name]
        if isinstance(item, h5py.Dataset):
            return values(item).T
        if "data" not in item:
            return sparse.csc_array(shape)
        rows, starts = (values(item[part]).astype(np.int64) for part in ("ir", "jc"))
        return sparse.csc_array((values(item["data"]), rows, starts), shape=shape)
