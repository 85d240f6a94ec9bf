"""The library's advice, in the words of the command."""

import re
from typing import Any

_FLAGS: dict[str, Any] = {
    r"""\b(fill|decimal|initial|periods)=['"]([^'"]+)['"]""": r"--\1 \2",
    r"\b(time|magnitude)_unit='(\w+)'": r"--\1-unit \2",
    r"\brows=\((\d+), (?:None|(\d+))\)": r"--rows \1:\2",
    r"\b(offset|dayfirst)=True": r"--\1",
    r"""\bwhere=\{['"]([^'"]+)['"]: (?:None|['"]?([^'"}]*)['"]?)\}""": r'--where "\1=\2"',
    r"\bmissing=\[\]": "--missing none",
    r"\bmissing=\[(.+?)\]": lambda m: " ".join(f"--missing {x}" for x in m[1].split(", ")),
    r"\bdayfirst=False": "--monthfirst",
    r"\bpeak_sensitivity\b": "--peak-sensitivity",
    r"\bthe form pid\b": "--tune pid",
    r"\bheader=False": "--header none",
}


def with_flags(message: str) -> str:
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message
