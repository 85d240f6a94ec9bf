"""The manual's examples and the notebooks run as they are written."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]


def source_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":  # a block marked `py` needs the reader's own files or cluster
        return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return "\n".join("".join(cell["source"]) for cell in cells)


PAGES = [
    ROOT / "README.md",
    *ROOT.glob("docs/**/*.md"),
    *ROOT.glob("experiments/notebooks/*.ipynb"),
]


QUICK = {"README", "architecture", "files"}  # The other pages wait for --all.
STUDIES = {"grey_box", "tuning_by_gradient", "srivc_against_coe"}
CASES = [
    pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.stem not in QUICK))
    for path in sorted(filter(source_of, PAGES))
]


@pytest.mark.parametrize("path", CASES)
def test_the_examples_run(path, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    source = source_of(path)
    if path.stem in STUDIES and not request.config.getoption("--optimised"):
        source = re.sub(r"(?m)^RUNS = \d+", "RUNS = 4", source)
    exec(compile(source, path, "exec"), {"__name__": "__main__"})
    plt.close("all")
    printed = capsys.readouterr().out
    assert "NOT CONVERGED" not in printed
    assert printed.strip() or "print(" not in source
    if path.name == "README.md":
        (shown,) = re.findall(r"^```text\n(.*?)^```", path.read_text(encoding="utf-8"), re.S | re.M)
        # The first line counts steps, which may differ between machines.
        assert printed.splitlines()[1:] == shown.splitlines()[1:]
