"""The variables of a .mat file: structs as dicts, and arrays of structs or cells as lists."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jaxid.io.arrays import needed, table_of
from jaxid.io.limits import MAX_DEPTH, check_depth, check_size, optional
from jaxid.io.source import File
from jaxid.io.table import Table

_HEADER, _TAG = 128, 8  # bytes
_MATRIX, _COMPRESSED = 14, 15  # the types of an element of version 5
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # and those that hold numbers or text
_CONTAINERS, _SPARSE, _OPAQUE = {1, 2, 3}, 5, 17  # classes of an array
_STRUCT = 2 * 10**7  # bytes that a struct of version 7.3 is taken to hold
_ENOUGH = 1024  # bytes of a variable, within which its name stands


def read_matlab(source: File, keys: Sequence[Any]) -> Table:
    with source.open() as file:
        header = file.read(_HEADER)
        if header.startswith(b"MATLAB 7.3"):
            names, variables = _version_7_3(file, keys)
        elif header[-2:] in (b"IM", b"MI"):
            names, variables = _version_5(file, header, keys)
        else:
            check_size(source.size, "The file")
            # From memory, a damaged size reserves no more than the file holds.
            names, variables = [], _loaded(io.BytesIO(header + file.read()))
    return table_of(variables, "MATLAB variables", names)


def _loaded(file: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        variables = loadmat(file, simplify_cells=True)
    except MatReadError as error:
        raise ValueError(error) from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


class _Variable(NamedTuple):
    place: int
    stored: int  # bytes in the file
    size: int  # and unpacked, with its tag
    is_compressed: bool

    def read(self, file: IO[bytes], size: int) -> bytes:
        file.seek(self.place + _TAG * self.is_compressed)
        if not self.is_compressed:
            return file.read(min(size, self.stored + _TAG))
        return zlib.decompressobj().decompress(
            file.read(min(self.stored, 2 * size + _ENOUGH)), size
        )


def _version_5(file: IO[bytes], header: bytes, keys: Sequence[Any]) -> tuple[list[str], dict]:
    """SciPy unpacks a block of each variable just to learn its name, and a block can be a hundred
    megabytes. So it is given only the variables that are needed."""
    order, found, place = "<" if header[-2:] == b"IM" else ">", dict[str, _Variable](), _HEADER
    length = file.seek(0, io.SEEK_END)
    file.seek(place)
    while len(tag := file.read(_TAG)) == _TAG:
        kind, stored = struct.unpack(order + "II", tag)
        stored = min(stored, length - place)  # Reading reserves as much as it is asked for.
        variable = _Variable(place, stored, 0, kind == _COMPRESSED)
        beginning = memoryview(variable.read(file, _ENOUGH))
        size = struct.unpack_from(order + "II", beginning)[1]
        parts = [part for _, part in _elements(beginning[_TAG:], order)]  # flags, shape and name
        if size and _class_of(parts[0], order) != _OPAQUE:
            found[bytes(parts[2]).decode("latin-1")] = variable._replace(size=size + _TAG)
        file.seek(place := place + _TAG + stored)
    found.pop("", None)  # the workspace of function handles and objects

    variables: dict[str, Any] = {}
    for name in needed({name: variable.size for name, variable in found.items()}, keys):
        content = found[name].read(file, found[name].size)
        _check_element(_MATRIX, memoryview(content)[_TAG:], order, 0)
        variables |= _loaded(io.BytesIO(header + content))
    return list(found), variables


def _elements(
    content: memoryview, order: str, is_whole: bool = False
) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place + _TAG <= len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        if kind >> 16:  # up to four bytes, which stand within the tag
            yield kind & 0xFFFF, content[place + 4 : place + 4 + min(kind >> 16, 4)]
            size = 0
        elif is_whole and kind != _MATRIX and place + _TAG + size > len(content):
            raise ValueError("an element is shorter than its tag says")
        else:
            yield kind, content[place + _TAG : place + _TAG + size]
        place += _TAG + -(-size // _TAG) * _TAG


def _class_of(flags: memoryview, order: str) -> int:
    return struct.unpack_from(order + "I", flags)[0] & 0xFF


def _check_element(kind: int, content: memoryview, order: str, depth: int) -> None:
    """SciPy trusts the types and the sizes in a file. Damaged ones can end the process."""
    if depth > MAX_DEPTH or (kind != _MATRIX and kind not in _NUMBERS):
        raise ValueError("an element has an unknown type, or is nested too deeply")
    if kind != _MATRIX or not len(content):
        return
    parts = list(_elements(content, order, is_whole=True))
    own = _class_of(parts[0][1], order)
    if own not in (_OPAQUE, _SPARSE):
        count = math.prod(np.frombuffer(parts[1][1], order + "i4").tolist())
        is_complex = struct.unpack_from(order + "I", parts[0][1])[0] & 0x800
        kinds = [kind for kind, _ in parts[3:]]
        is_plain = (
            own in _CONTAINERS
            or own > 15
            or (_MATRIX not in kinds and len(kinds) > bool(is_complex))
        )
        if not 0 <= count <= max(len(content), 1) or not is_plain:
            raise ValueError("an array is shorter than its header says")
    for kind, part in parts:
        _check_element(kind, part, order, depth + 1)


def _version_7_3(stream: IO[bytes], keys: Sequence[Any]) -> tuple[list[str], dict]:
    h5py = optional("h5py", "A MATLAB 7.3 file", "hdf5")
    with h5py.File(stream, "r") as file:
        reader, names = _Hdf5(file), _Hdf5.fields(file)
        # The size of a struct is known only as it is read, so it is read only if it is asked for.
        sizes = {name: getattr(file[name], "nbytes", _STRUCT) for name in names}
        return names, {name: reader.value(file[name], 1) for name in needed(sizes, keys)}


class _Hdf5:
    """Version 7.3, given the same shape as `loadmat` gives the earlier ones."""

    def __init__(self, file: Any) -> None:
        self.file, self.size = file, 0

    def value(self, node: Any, depth: int) -> Any:
        import h5py

        check_depth(depth)
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"} & set(node.attrs):
            return None
        if isinstance(node, h5py.Group):
            return self.struct(node, depth)
        if node.external or node.is_virtual:  # its numbers are in another file
            return None
        self.size += node.size * node.dtype.itemsize
        check_size(self.size)
        array = np.asarray(node[()]).T  # MATLAB stores columns first
        if h5py.check_ref_dtype(node.dtype):
            cells = [self.value(self.file[ref], depth + 1) for ref in array.ravel("F")]
            return cells[0] if len(cells) == 1 else cells
        if kind == "char":
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    @staticmethod
    def fields(group: Any) -> list[str]:
        import h5py

        order = [b"".join(letters).decode() for letters in group.attrs.get("MATLAB_fields", ())]
        own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return [name for name in dict.fromkeys(order + own) if name in own and name[0] != "#"]

    def struct(self, group: Any, depth: int) -> Any:
        import h5py

        names = self.fields(group)
        fields = {name: self.value(group[name], depth + 1) for name in names}
        # The fields of an array of structs are lists of references, with no class of their own.
        if fields and all(
            isinstance(fields[name], list)
            and isinstance(group[name], h5py.Dataset)
            and "MATLAB_class" not in group[name].attrs
            for name in names
        ):
            return [
                dict(zip(names, one, strict=True)) for one in zip(*fields.values(), strict=True)
            ]
        return fields
