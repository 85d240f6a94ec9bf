"""The manual's worked examples

It runs each page of docs/examples in the folder of the measured records, and rewrites the output
and the pictures that follow its blocks. Name pages to run only those, as in `drift`.
"""

import contextlib
import io
import re
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt

from experiments.systems import data_folder

PAGES = Path(__file__).parents[1].resolve() / "docs" / "examples"
BLOCK = re.compile(
    r"(?P<code>^```py\n(?P<source>.*?)^```\n)(?:\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^\n]*\]\((?P<file>[\w-]+\.png)\)\n)?",
    re.S | re.M,
)


def rerun(page):
    names = {"__name__": "__main__"}

    def block(match):
        with contextlib.chdir(data_folder()), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match["source"], page, "exec"), names)
        if match["file"]:
            plt.savefig(PAGES / match["file"], dpi=80, bbox_inches="tight")
        plt.close("all")
        lines = [
            textwrap.fill(line, 92, subsequent_indent="    ")
            for line in printed.getvalue().splitlines()
        ]
        output = "\n```text\n" + "\n".join(lines) + "\n```\n" if lines else ""
        return match["code"] + output + (match["picture"] or "")

    page.write_text(BLOCK.sub(block, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(page.stem for page in PAGES.glob("*.md")):
        rerun(PAGES / f"{name}.md")
