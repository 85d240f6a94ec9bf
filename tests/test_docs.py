"""The manual's examples and the notebooks run as they are written, and print what is shown."""

import json
import re

import matplotlib.pyplot as plt
import pytest

from experiments import examples

QUICK = {"README", "architecture", "files"}  # The other pages wait for --all.
# These search for minutes on long measured records, and wait for --optimised too.
LONG = {"examples/multivariable", "examples/unstable", "examples/nonlinear", "examples/terms"}
STUDIES = {"grey_box", "tuning_by_gradient", "srivc_against_coe"}
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
STARTS = re.compile(r"(\d+)(?= of \d+ starts)")


def cases():
    for page in filter(examples.blocks_of, examples.PAGES):
        name = page.relative_to(examples.ROOT).with_suffix("").as_posix().removeprefix("docs/")
        yield pytest.param(page, name, id=name, marks=[pytest.mark.slow] * (name not in QUICK))


def assert_alike(printed, shown):
    """The same words. Another machine may take other steps, and round the last digit otherwise."""
    # Where a start lies on a plateau of the cost, rounding decides which optimum it reaches.
    reached, expected = ([int(n) for n in STARTS.findall(text)] for text in (printed, shown))
    assert reached == pytest.approx(expected, rel=0.15), printed
    ours, theirs = (
        NUMBER.split(" ".join(re.sub(r"after \d+ steps?", "", STARTS.sub("", text)).split()))
        for text in (printed, shown)
    )
    assert ours[::2] == theirs[::2], printed
    for number, expected in zip(ours[1::2], theirs[1::2], strict=True):
        digits, _, exponent = expected.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        allowed = 1.5 * last_digit * (not expected.isdecimal())
        assert float(number) == pytest.approx(float(expected), rel=0.01, abs=allowed), printed


@pytest.mark.parametrize(("page", "name"), list(cases()))
def test_a_page_prints_what_it_shows(page, name, measured, request):
    for record in examples.records_of(page):
        measured(record)
    if name in LONG and not request.config.getoption("--optimised"):
        pytest.skip("it takes minutes: give --optimised")
    for block, printed in examples.run(page):
        assert printed.strip() or "print(" not in block["source"]
        assert not block["picture"] or plt.get_fignums()
        if block["shown"] is None:
            assert "NOT CONVERGED" not in printed
        else:
            assert_alike(printed, block["shown"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(examples.ROOT.glob("experiments/notebooks/*.ipynb")), ids=lambda path: path.name
)
def test_a_notebook_runs(path, tmp_path, monkeypatch, capsys, request, measured):
    if path.stem == "step_test_to_controller":
        monkeypatch.setenv("JAXID_DATA", str(measured("tclab_step.csv").resolve().parent))
    monkeypatch.chdir(tmp_path)
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    source = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    if path.stem in STUDIES and not request.config.getoption("--optimised"):
        source = re.sub(r"(?m)^RUNS = \d+", "RUNS = 4", source)
    exec(compile(source, path, "exec"), {"__name__": "__main__"})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed.strip() and "NOT CONVERGED" not in printed
