"""Fonts for names in scripts that the default font lacks."""

import functools
from typing import Any


def add_fallbacks(ax: Any) -> None:
    """Let each text of the axes fall back on installed fonts that have its characters."""
    from matplotlib.font_manager import findfont

    legend = ax.get_legend()
    for text in [ax.title, ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ())]:
        if not text.get_text().isascii():
            known = _characters(findfont(text.get_fontproperties()))
            missing = frozenset(map(ord, text.get_text())) - known - {ord("\n")}
            families = [*text.get_fontfamily(), *_families_with(missing)]
            text.set_fontfamily(list(dict.fromkeys(families)))


@functools.cache
def _families_with(missing: frozenset[int]) -> list[str]:
    """As few as will do, so that one word is set in one font."""
    families = []
    while missing and (fonts := _installed()):
        name = max(fonts, key=lambda name: len(missing & _characters(fonts[name])))
        if missing.isdisjoint(_characters(fonts[name])):
            break
        families.append(name)
        missing -= _characters(fonts[name])
    return families


@functools.cache
def _installed() -> dict[str, str]:
    """Each family's file for plain text."""
    from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager

    # Matplotlib's list is from the day it first ran.
    for file in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        try:
            fontManager.addfont(file)
        except (OSError, RuntimeError, ValueError):  # such as a font of bitmaps
            continue
    names = {font.name for font in fontManager.ttflist if not font.name.startswith("Last Resort")}
    return {
        name: findfont(FontProperties(family=[name]))
        for name in sorted(names, key=lambda name: ("Sans" not in name, name))
    }


@functools.cache
def _characters(file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(str(file)).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
