"""A known record in random combinations of layouts comes back, or is refused for its cause."""

import gzip
import os
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxid
from experiments.exports import rows, written

DRAWS = int(os.environ.get("JAXID_LAYOUTS", 200))
NAMES = [("u", "y"), ("Heater (%)", "Temp (°C)"), ("Ventil", "Füllhöhe"), ("Нагрев", "Уровень")]
FORMS = ["%F %X", "%FT%XZ", "%d.%m.%Y %X", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H.%M.%S", "%X"]
FORMS += ["%F %X GMT%z", "%F %X:000", "%M:%S.0", "%d %b %Y %X"]


def draw(rng):
    """The layout, the record, and for each flaw the words of a refusal and the way out."""

    def one(*choices):
        return choices[rng.integers(len(choices))]

    def sometimes():
        return rng.random() < 0.2

    n, dt, (u_name, y_name) = one(12, 30, 75), one(1, 5, 20), one(*NAMES)
    t, u = dt * np.arange(n), rng.integers(0, 4, n) * 2.5
    y, options, flaws = np.round(20 + rng.normal(size=n), 2), {}, {}
    start = pd.Timestamp(one("2024-03-14 23:59:50", "2024-07-25 10:59:55"), tz="Europe/Berlin")
    above, cells = [], [f"{x:g}" for x in y]
    if sometimes():
        cells[k := rng.integers(n)] = one("NaN", "OVER", "9.9e37", "-9999")
        y[k] = np.nan
        if cells[k] == "-9999":
            flaws["may be a code"] = {"missing": -9999}
    clock = one("numbers", "dates", "dates", "parts", "stated", "given")
    if clock == "parts":
        t = t + np.r_[0, rng.integers(0, 1000, n - 1)] / 1000
    stamps = start + pd.to_timedelta(t // 1, "s")
    columns = {
        "numbers": {"Time": t},
        "dates": {"Time": stamps.strftime(one(*FORMS))},
        "parts": {"Date": stamps.strftime("%F"), "Time": stamps.strftime("%X")},
    }.get(clock, {"Sample": np.arange(n)})
    if clock == "parts":
        columns[one("Millitm", "ms")] = np.round(t % 1 * 1000)
    elif clock == "stated":
        above += [one(["Sample Interval", str(dt)], ["Sample Interval", str(1000 * dt), "ms"])]
        above += [["Vertical Units", one("V", "Hz", "ms")]]
    elif clock == "given":
        options["dt"] = dt
    width = len(columns)
    columns |= {u_name: u, y_name: cells}
    if sometimes():
        columns["Note"] = ['"' if rng.random() < 0.2 else "ok" for _ in t]
    header, body = list(columns), rows(*columns.values())
    if sometimes():
        header, other = [*header, "Device"], [[*x[:width], "1", "7", *x[width + 2 :]] for x in body]
        pairs = [([*a, "A"], [*b, "B"]) for a, b in zip(body, other, strict=True)]
        body = [row for part in one(pairs, zip(*pairs, strict=True)) for row in part]
        flaws["'Device' tells several devices"] = {"where": {"Device": "A"}}
    if clock not in ("stated", "given") and sometimes():
        body.reverse()
    if sometimes():
        above += [["Number of samples", str(len(body) + (lost := one(0, 0, 5)))]]
        if lost:
            flaws["cut short"] = {"rows": (None, None)}
    summaries = [[word, *["0"] * (width - 1), "1", "20.5"] for word in ("Min", "Mean")]
    layout = [*above, header, *summaries * sometimes(), *body, *summaries * sometimes()]
    return layout, np.c_[t, u, y], options | {"inputs": u_name, "outputs": y_name}, flaws


def save(layout, path, rng):
    if rng.random() < 0.1:
        book = openpyxl.Workbook()
        for row in layout:
            book.active.append([float(x) if x.replace(".", "", 1).isdigit() else x for x in row])
        return book.save(path)
    separator = rng.choice(list("\t,;|"))
    decimal = "," if separator != "," and rng.random() < 0.3 else "."
    text = written(layout, separator, str, decimal, *(rng.random(2) < 0.3).tolist())
    legacy = "cp1251" if "Нагрев" in text else "cp1252"
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", legacy])
    content = text.replace("\n", rng.choice(["\n", "\r\n"])).encode(encoding)
    if (packing := rng.random()) < 0.1:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            return archive.writestr("log.csv", content)
    path.write_bytes(gzip.compress(content) if packing < 0.2 else content)


@pytest.mark.parametrize("part", range(4))
def test_a_known_record_in_random_layouts(tmp_path, part):
    for seed in range(part, DRAWS, 4):
        layout, record, options, flaws = draw(rng := np.random.default_rng(seed))
        save(layout, path := tmp_path / f"log{seed}", rng)
        while flaws:
            with pytest.raises(jaxid.DataError, match="|".join(flaws)) as refusal:
                jaxid.read(path, **options)
            options |= flaws.pop(next(words for words in flaws if words in str(refusal.value)))
        data = jaxid.read(path, **options)
        found = np.c_[data.t, data.u, data.y]
        np.testing.assert_allclose(found, record, atol=1e-9, err_msg=f"seed {seed}")
