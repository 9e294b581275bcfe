"""Arrays in the files of NumPy and MATLAB. Sizes are checked first, and nothing is ever unpickled."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from scipy import sparse

from extremal.files import limits
from extremal.files.limits import listed, quoted, suggestion
from extremal.files.text import reading
from extremal.model.errors import ProblemError

_MOST_BYTES = 8 * limits.ENTRIES + 2**20
_MAT_NUMBERS = (
    "double",
    "single",
    "sparse",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
)
_MAT_COMPRESSED = 15
_MAT_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)


def read_array(path: Path, key: str | None, name: str) -> Any:
    """The array under `key`. Without a key it is the file's only array, or else the one called `name`."""
    with reading(path, 4 * _MOST_BYTES), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.suffix.lower() == ".mat":
            return _from_mat(file, key, name)
        return _from_npz(file, key, name) if path.suffix.lower() == ".npz" else _from_npy(file)


def _chosen(keys: Collection[str], key: str | None, name: str) -> str:
    wanted = key or (next(iter(keys)) if len(keys) == 1 else name)
    if wanted not in keys:
        advice = suggestion(wanted, keys) if key else '; choose one with key = "..."'
        raise ProblemError(f"the file has no array {quoted(wanted)}, only {listed(keys) or 'none'}{advice}")
    return wanted


def _from_npy(file: IO[bytes]) -> Any:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ProblemError("the file holds pickled Python objects, which are never loaded; save an array of numbers")
    limits.within(math.prod(shape) * math.ceil(dtype.itemsize / 8), limits.ENTRIES, "the array has {} entries")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _from_npz(file: IO[bytes], key: str | None, name: str) -> Any:
    with zipfile.ZipFile(file) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}

        def array(key: str) -> Any:
            with archive.open(members[key]) as member:
                return _from_npy(member)

        if key in members or not {"format", "shape", "data"} <= members.keys():
            return array(_chosen(members, key, name))
        # One sparse matrix, as scipy.sparse.save_npz writes it.
        limits.within(int(array("shape").max()), limits.ENTRIES // 10, "the sparse matrix has {} rows or columns")
        for each in members:
            array(each)
    file.seek(0)
    return _sound(sparse.load_npz(file))


def _sound(matrix: Any) -> Any:
    """Indices out of range would crash the compiled code that uses them."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _from_mat(file: IO[bytes], key: str | None, name: str) -> Any:
    from scipy.io import matlab

    if file.read(10) == b"MATLAB 7.3" or file.seek(0) or (version := matlab.matfile_version(file)[0]) == 2:
        raise ProblemError("the file is in MATLAB's version 7.3 format (HDF5); save it with save(..., '-v7')")
    listing = matlab.whosmat(file)
    keys = [each[0] for each in listing]
    key = _chosen(keys, key, name)
    place = keys.index(key)
    _, shape, kind = listing[place]
    if kind not in _MAT_NUMBERS:
        raise ProblemError(f"{quoted(key)} is a MATLAB {kind}; save the matrix in it as a variable of its own")
    limits.within(max(shape), limits.ENTRIES // 10, f"{quoted(key)} has {{}} rows or columns")
    if kind not in ("sparse", "logical"):
        limits.within(math.prod(shape), limits.ENTRIES, f"{quoted(key)} has {{}} entries")
    if version == 1:
        _check_mat_variable(file, place)
    return _sound(matlab.loadmat(file, variable_names=[key])[key])


def _check_mat_variable(file: IO[bytes], place: int) -> None:
    """SciPy trusts the type and length of each part of a variable, and crashes on a damaged one."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    for _ in range(place):
        file.seek(struct.unpack(f"{order}II", file.read(8))[1], 1)
    kind, length = struct.unpack(f"{order}II", file.read(8))
    limits.within(length, 2 * _MOST_BYTES, "the variable has {} bytes")
    content = memoryview(file.read(length))
    if kind == _MAT_COMPRESSED:
        unpacker = zlib.decompressobj()
        _, length = struct.unpack(f"{order}II", unpacker.decompress(content, 8))
        limits.within(length, 2 * _MOST_BYTES, "unpacked, the variable has {} bytes")
        content = memoryview(unpacker.decompress(unpacker.unconsumed_tail, length + 1))
    (flags,), parts, at = struct.unpack_from(f"{order}I", content, 8), 1, 16
    if flags & 0x800:
        raise ProblemError("the array is complex, where real numbers are needed")
    while at + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        kind, length = (kind & 0xFFFF, 0) if kind >> 16 else (kind, length)  # a small part shares its tag's 8 bytes
        if kind not in _MAT_NUMBER_TYPES or at + 8 + length > len(content):
            raise ValueError("a part has an unknown type or length")
        parts, at = parts + 1, at + 8 + length + -length % 8
    is_sparse = flags & 0xFF == 5
    if parts != (6 if is_sparse else 4) or not 5 <= flags & 0xFF <= 15:
        raise ValueError("a variable lacks a part")
