"""The manual's printed output and pictures

It runs each page of the manual, and rewrites the output and the pictures that follow its blocks.
Name pages to run only those, as in `examples/drift` or `README`. A block that is marked `py` needs
files. In the worked examples those are measured records, and elsewhere it is not run.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

import jaxid
from experiments.systems import data_folder

ROOT = Path(__file__).parents[1].resolve()
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^```(?P<mark>py|python)\n(?P<source>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?:\n!\[[^\n]*\]\((?P<picture>[\w-]+\.png)\)\n)?",
    re.S | re.M,
)
_LONGEST, _WIDTH = 110, 92  # characters: a longer line is broken into lines of this width


class Run(NamedTuple):
    block: re.Match
    printed: str


def blocks_of(page):
    """Those that can be run."""
    blocks = BLOCK.finditer(page.read_text(encoding="utf-8"))
    return [
        block for block in blocks if block["mark"] == "python" or page.parent.name == "examples"
    ]


def records_of(page):
    """The names of the measured records that the page says it expects."""
    return re.findall(r"expects\s(?:it|them)\sas\s`([\w.]+)`", page.read_text(encoding="utf-8"))


def run(page):
    """Each block with what it printed. Its figure is open until the next block is asked for."""
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder:
        for name in records_of(page):
            Path(folder, name).write_bytes((data_folder() / name).read_bytes())
        for block in blocks_of(page):
            with (
                contextlib.chdir(folder),
                contextlib.redirect_stdout(io.StringIO()) as printed,
                warnings.catch_warnings(),
            ):
                if block["shown"] is not None:  # The page shows how its fits ended.
                    warnings.simplefilter("ignore", jaxid.FitWarning)
                exec(compile(block["source"], page, "exec"), names)
            yield Run(block, printed.getvalue())
            plt.close("all")


def rewrite(page):
    outputs = []
    for block, printed in run(page):
        if block["picture"]:
            plt.savefig(page.parent / block["picture"], dpi=80, bbox_inches="tight")
        if block["shown"] is not None:
            lines = (
                x if len(x) <= _LONGEST else textwrap.fill(x, _WIDTH, subsequent_indent="    ")
                for x in printed.splitlines()
            )
            outputs.append((block.span("shown"), "\n".join(lines) + "\n"))
    text = page.read_text(encoding="utf-8")
    for (start, stop), output in reversed(outputs):
        text = text[:start] + output + text[stop:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in PAGES:
        name = page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")
        if name in sys.argv[1:] or not sys.argv[1:]:
            rewrite(page)
