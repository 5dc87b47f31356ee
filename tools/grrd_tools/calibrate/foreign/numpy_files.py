"""SciPy's and NumPy's .npz, and .npy."""

import math
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from grrd.arrays import Array
from grrd.errors import InputError
from grrd.files.images import read_page
from grrd_tools.calibrate.foreign.variable import Variable, check_entries


def in_npy(path: Path) -> list[Variable]:
    mapped = read_page(path).pixels
    return [Variable("matrix", mapped.shape, lambda: mapped)]


def in_npz(path: Path) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
        shapes = {member.filename[:-4]: _shape(archive, member, path.stat().st_size) for member in members}
    if {"format", "shape", "data"} <= shapes.keys():
        if shapes["shape"] != (2,):
            raise InputError("the sparse array does not have two dimensions")
        return [Variable("matrix", tuple(map(int, _member(path, "shape"))), partial(sparse.load_npz, path))]
    return [Variable(name, shape, partial(_member, path, name)) for name, shape in shapes.items()]


def _member(path: Path, name: str) -> Array:
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name])


def _shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file_bytes: int) -> tuple[int, ...]:
    """NumPy would take as much memory as the header says, before it reads."""
    with archive.open(member) as stream:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
    check_entries(math.prod(shape), dtype.itemsize, min(member.compress_size, file_bytes))
    if math.prod(shape) * dtype.itemsize > member.file_size and not dtype.hasobject:
        raise InputError(f"{member.filename} is shorter than its header says; the file is damaged")
    return shape
