"""The variables of a .mat file: structs as dicts, and arrays of structs or cells as lists."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.limits import check_size, optional

_DEEPEST = 20  # references in a 7.3 file could form a cycle


def variables_of(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        with path.open("rb") as file:
            variables = loadmat(file, simplify_cells=True)
    except MatReadError as error:
        raise ValueError(error) from error
    except NotImplementedError:
        with optional("h5py", "A MATLAB 7.3 file").File(path, "r") as file:
            variables = _Hdf5(file).value(file, 0)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


class _Hdf5:
    """Version 7.3, given the same shape as `loadmat` gives the earlier ones."""

    def __init__(self, file: Any) -> None:
        self.file, self.size = file, 0

    def value(self, node: Any, depth: int) -> Any:
        import h5py

        if depth > _DEEPEST:
            raise DataError("Its structs are nested too deeply. Save plain arrays.")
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

    def struct(self, group: Any, depth: int) -> Any:
        import h5py

        order = [b"".join(letters).decode() for letters in group.attrs.get("MATLAB_fields", ())]
        own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        names = [name for name in dict.fromkeys(order + own) if name in own and name[0] != "#"]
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
