"""MAT files of level 5, with real matrices, text and cells.

SciPy's `savemat` stores text as UTF-8, which Octave cuts short at every letter beyond ASCII.
Here it is UTF-16, which both Octave and SciPy read whole, and which is MATLAB's own.
"""

import struct
from typing import Any

import numpy as np

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16 = 1, 5, 6, 9, 14, 17  # the types of elements
_CELLS, _TEXT, _REAL = 1, 4, 6  # the classes of arrays
_HEADER = b"MATLAB 5.0 MAT-file, written by jaxid".ljust(116) + bytes(8) + b"\x00\x01IM"


def mat_file(variables: dict[str, Any]) -> bytes:
    """Each variable is a string, or a matrix of numbers or of such variables."""
    return _HEADER + b"".join(_array(name, value) for name, value in variables.items())


def _array(name: str, value: Any) -> bytes:
    if isinstance(value, str):
        text = value.encode("utf-16-le", "replace")
        kind, shape, content = _TEXT, (1, len(text) // 2), _element(_UTF16, text)
    elif (value := np.atleast_2d(value)).dtype == object:
        kind, shape = _CELLS, value.shape
        content = b"".join(_array("", cell) for cell in value.ravel("F"))
    else:
        kind, shape = _REAL, value.shape
        content = _element(_DOUBLE, value.astype("<f8").tobytes("F"))
    flags, sizes = struct.pack("<II", kind, 0), struct.pack("<ii", *shape)
    head = _element(_UINT32, flags) + _element(_INT32, sizes) + _element(_INT8, name.encode())
    return _element(_MATRIX, head + content)


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)
