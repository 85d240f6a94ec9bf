"""What the axes of a plot say, and how far they reach."""

import matplotlib.pyplot as plt
import pytest

import jaxid


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("header", "cell", "options", "label"),
    [
        ("Time (min)", "{}", {}, "time, min"),
        ("Time (min)", "{}", {"time_unit": "min"}, "time, s"),
        ("Time", "2024-05-01 08:0{}:00", {}, "time, s"),
        ("Time", "{}", {}, "time"),
    ],
)
def test_a_time_axis_has_the_unit_of_the_file(tmp_path, header, cell, options, label):
    rows = [f"{cell.format(k)},{k % 2},{k}" for k in range(8)]
    (tmp_path / "run.csv").write_text("\n".join([f"{header},u,y", *rows]))
    data = jaxid.read(tmp_path / "run.csv", inputs="u", outputs="y", time=header, **options)
    assert jaxid.plot.data(data)[-1].get_xlabel() == label


def test_a_far_zero_is_named_and_does_not_stretch_the_plot():
    ax = jaxid.plot.poles_zeros(jaxid.TransferFunction([1, 403, 1200], [1, 3, 4, 2]))
    assert -5 < ax.get_xlim()[0] < -3 and ax.texts[0].get_text().endswith(": -400")
