"""One record and one response, written in the layouts of many instruments.

A layout is a list of rows of cells, so that it can be written with any separator.
"""

import numpy as np

K = np.arange(40)
T, U, Y = 0.25 * K, 1.0 * (K > 10), np.round(20 + np.sin(K), 4)
F = np.geomspace(5e4, 1, 24)
Z = 30 + 50 / (1 + 1e-3j * F)
SIZE, ANGLE = abs(Z), np.angle(Z, deg=True)
DB = 20 * np.log10(SIZE)
EMPTY = [""] * len(K)


def rows(*columns):
    return [
        [x if isinstance(x, str) else f"{x:.12g}" for x in row]
        for row in zip(*columns, strict=True)
    ]


def _segment(start):
    settings = [["Channels", "2"], ["Samples", "20", "20"], ["Date", *["2024/03/14"] * 2]]
    settings += [["Time", *["09:51:40.72"] * 2], ["Y_Unit_Label", "Volts", "Volts"]]
    settings += [["X_Dimension", "Time", "Time"], ["X0", *[str(start)] * 2]]
    names = ["X_Value", "u", "y", "Comment"]
    return [*settings, ["Delta_X", "0.25", "0.25"], ["***End_of_Header***", ""], names]


_LABVIEW = [["LabVIEW Measurement", ""], ["Writer_Version", "2"], ["***End_of_Header***", ""], [""]]
_NAMES, _DATA = ["Time", "u", "y"], rows(T, U, Y)
_REST = [["", "Pt", "T", "Vf"], ["", "#", "s", "V"], *rows(EMPTY, K, T, Y)]

RECORDS = {
    "plain": [_NAMES, *_DATA],
    "a line below the header": [_NAMES, ["-----", "-----", "-----"], ["Data:"], *_DATA],
    "units": [_NAMES, ["s", "V", "°C"], *_DATA],
    "comment marks": [["! logged by rig 2"], ["// 1", "2", "3"], _NAMES, *_DATA],
    "a numbered first column": [["#", *_NAMES], *rows(K, T, U, Y)],
    "text below": [
        _NAMES,
        *_DATA,
        [""],
        ["Statistics"],
        ["Peak", "1", "21"],
        ["Checked by", "Ann"],
    ],
    "an empty last column": [[*_NAMES, "Comment"], *_DATA],
    "a switch": [_NAMES, *rows(T, np.where(U, "On", "Off"), Y)],
    "a truth": [_NAMES, *rows(T, np.where(U, "true", "false"), Y)],
    "after another table": [["Gain", "Offset"], *rows(K, Y), [""], _NAMES, *_DATA],
    "before another table": [_NAMES, *_DATA, [""], ["Gain", "Offset"], *rows(K, Y)],
    "after a matrix of settings": [*rows(K[:3], K[:3], K[:3], K[:3]), _NAMES, *_DATA],
    "restarted": [_NAMES, *_DATA[:15], _NAMES, *_DATA[15:]],
    "milliseconds above": [["Sample Interval", "250", "msec"], ["u", "y"], *rows(U, Y)],
    "a rate above": [["Sample Rate (kSPS):", "0.004"], ["u", "y"], *rows(U, Y)],
    "a rate that is a time": [["Sample Rate: 250 ms"], ["u", "y"], *rows(U, Y)],
    "a unit of its own": [["Sample Interval", "250"], ["Time Unit", "ms"], ["u", "y"], *rows(U, Y)],
    "a time by its unit": [["x-axis", "u", "y"], ["second", "Volt", "Volt"], *_DATA],
    "LabVIEW": [*_LABVIEW, *_segment(0), *_DATA],
    "LabVIEW without times": [*_LABVIEW, *_segment(0), *rows(EMPTY, U, Y)],
    "LabVIEW in segments": [*_LABVIEW, *_segment(0), *_DATA[:20], [""], *_segment(5), *_DATA[20:]],
}


def _parts(names, *columns):
    return [names.split("|"), *rows(*(columns or (F, Z.real, Z.imag)))]


RESPONSES = {
    "primes": _parts("Freq(Hz)|Z'(a)|Z''(b)"),
    "typeset primes": _parts("f / Hz|Z′ / Ω|−Z″ / Ω", F, Z.real, -Z.imag),
    "joined": _parts("freqkHz|Zre|Zimg", F / 1e3, Z.real, Z.imag),
    "functions": _parts("freq/Hz|Re(Z)/Ohm|-Im(Z)/Ohm", F, Z.real, -Z.imag),
    "prefixes": _parts(
        "Frequency [kHz]|Real [kOhm]|Imaginary [Ohm]", F / 1e3, Z.real / 1e3, Z.imag
    ),
    "words": _parts("omega_rad_s|real_part|minus_imag_part", 2 * np.pi * F, Z.real, -Z.imag),
    "with the admittance": _parts(
        "freq/Hz|Re(Y)|Im(Y)|Re(Z)|Im(Z)", F, (1 / Z).real, (1 / Z).imag, Z.real, Z.imag
    ),
    "polar": _parts("Frequency (Hz)|Zmod (ohm)|-Phase (°)", F, SIZE, -ANGLE),
    "a sign in words": _parts("f / Hz|Z / Ohm|neg. Phase / °", F, SIZE, -ANGLE),
    "a sign in the units": [["Freq", "Zreal", "Zimag"], *_parts("Hz|ohm|-ohm", F, Z.real, -Z.imag)],
    "decibels": _parts("FreqHz|GaindB|PhaseDeg", F, DB, ANGLE),
    "two channels": _parts(
        "Frequency (Hz)|Channel 1 Magnitude (dB)|Channel 2 Magnitude (dB)|Channel 2 Phase (deg)",
        *(F, 0 * F, DB, ANGLE),
    ),
    "a line below the header": [
        *([f"Setting {k}:", str(k)] for k in range(60)),
        ["Freq(Hz)", "Ampl", "Time(Sec)", "Z'(a)", "Z''(b)"],
        ["End Comments"],
        *rows(F, 0 * F, K[:24], Z.real, Z.imag),
    ],
    "the second table": [
        *[["EXPLAIN"], ["VDC", "POTEN", "0.0", "T", "DC Voltage (V)"], ["OCV", "TABLE", "40"]],
        *_REST,
        *[["EOC", "QUANT", "-0.29", "Open Circuit (V)"], ["ZCURVE", "TABLE"]],
        ["", "Pt", "Freq", "Zreal", "Zimag", "Zmod", "Zphz"],
        ["", "#", "Hz", "ohm", "ohm", "ohm", "°"],
        *rows(EMPTY[:24], K[:24], F, Z.real, Z.imag, SIZE, ANGLE),
        ["ABORTED", "TOGGLE", "T", "Experiment Aborted"],
    ],
    "between tags": [
        *[["<Segment1>"], ["Type=2"]],
        ["Definition=Point #", "Frequency(Hz)", "E Real", "E Imag", "Z Real", "Z Imag", "0"],
        *rows(K[:24], F, 0 * F, 0 * F, Z.real, Z.imag),
        *[["</Segment1>"], ["<Graph1>"], ["Color=255", "0", "0"], ["</Graph1>"]],
    ],
    "one cell": [
        ["Freq (Hz)", "V(out)"],
        *rows(F, [f"({a:.9e}dB,{b:.9e}°)" for a, b in zip(DB, ANGLE, strict=True)]),
    ],
    "one cartesian cell": [
        ["Freq (Hz)", "V(out)"],
        *rows(F, [f"{z.real:.9e},{z.imag:.9e}" for z in Z]),
    ],
    "Python's complex": [["Freq (Hz)", "G"], *rows(F, list(map(str, Z.tolist())))],
}


def written(layout, separator="\t", case=str, decimal=".", blank=False, title=False):
    def cell(text):
        is_number = text.replace(".", "").lstrip("-").split("e")[0].isdigit()
        text = case(text).replace(".", decimal if is_number else ".")
        needs_quotes = separator in text or (separator == " " and not text)
        return f'"{text}"' if needs_quotes else text

    lines = [separator.join(map(cell, row)) for row in layout]
    return ("\n\n" if blank else "\n").join(["Test 7 of 14 March, rig 2"] * title + lines) + "\n"


def write_xls(file, layout):
    import xlwt

    book = xlwt.Workbook()
    page = book.add_sheet("Run 1")
    for i, row in enumerate(layout):
        for j, cell in enumerate(row):
            page.write(i, j, cell)
    book.save(file)
