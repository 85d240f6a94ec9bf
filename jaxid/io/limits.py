"""What `read` needs before it opens a file: room, and the format's library."""

import importlib
from typing import Any

from jaxid._checks import DataError

MAX_BYTES = 2 * 10**9
MAX_PARSED = 2e8  # bytes of text that is held whole, and takes about ten times that once parsed
MAX_DEPTH = 30  # levels of structs and cells, whose references could form a cycle


def check_size(size: float, subject: str = "What is asked for", limit: float = 0) -> None:
    if size > (limit := limit or MAX_BYTES):
        raise DataError(
            f"{subject} takes {size / 1e9:.2g} GB, past the limit of {limit / 1e9:g} GB. Split it "
            "into experiments, or keep fewer columns."
        )


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise DataError("Its structs are nested too deeply. Save plain arrays.")


def optional(module: str, subject: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"{subject} needs an extra: pip install 'jaxid[{extra}]'") from None
