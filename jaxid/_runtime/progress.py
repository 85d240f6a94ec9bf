"""Progress bars."""

import sys
from typing import Any


def progress_bar(total: int | None, label: str, unit: str, show: bool | None) -> Any:
    """A tqdm bar on standard error. With `show=None`, only in a terminal or a notebook."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=label, unit=unit, disable=not show, leave=False)
