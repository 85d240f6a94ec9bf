"""Which of a table's columns hold a frequency response."""

from typing import Any

from jaxid._checks import DataError
from jaxid.io.cells import Column, is_complex, kind_of, tidy
from jaxid.io.labels import Label, label_of
from jaxid.io.table import NoSuchColumn, Table

_FORMS = [("real", "imag"), ("magnitude", "phase"), ("response",)]
_EXAMINED = 20  # cells of a column


def parts_of(table: Table, keys: dict[str, Any]) -> dict[str, Column]:
    """The column of each role. `keys` are those that the caller gave."""
    if len(asked := [form for form in _FORMS if set(form) & set(keys)]) > 1:
        raise DataError(
            "Give real and imag, or magnitude and phase, or response: only one of those."
        )
    given = {role: table.one(role, key) for role, key in keys.items()}
    if len(set(given.values())) < len(given):
        raise DataError("A column is chosen twice. Give each column one role.")
    spare = [c for c in table.columns if c not in given.values()]

    def candidates(role: str) -> list[Column]:
        if role in given:
            return [given[role]]
        if role == "response":
            return list(filter(holds_complex, spare))
        own = [c for c in spare if _label(c).quantity == role and not holds_complex(c)]
        return [c for c in own if _label(c).named] or own

    names = f"Say which of the columns {[column.name for column in table.columns][:50]}"
    frequencies = candidates("frequency")
    if len(frequencies := [c for c in frequencies if not _label(c).subject] or frequencies) != 1:
        raise NoSuchColumn(f"{names} holds the frequency.{table.hint}")
    for form in asked or _FORMS:
        own = [candidates(role) for role in form]
        if columns := [c for (c,) in own] if set(form) <= set(given) else _evident(own):
            std = {"std": given["std"]} if "std" in given else {}
            return {"frequency": frequencies[0], **dict(zip(form, columns, strict=True)), **std}
    raise NoSuchColumn(
        f"{names} are real and imag, or magnitude and phase, or the complex response.{table.hint}"
    )


def holds_complex(column: Column) -> bool:
    if column.cells.dtype.kind not in "OSTU":
        return column.cells.dtype.kind == "c"
    cells = [tidy(cell) for cell in column.cells[:_EXAMINED] if kind_of(cell) != "missing"]
    return any(map(is_complex, cells))


def _label(column: Column) -> Label:
    return label_of(column.name, column.unit)


def _evident(candidates: list[list[Column]]) -> list[Column] | None:
    """One column for each part. Parts of one subject belong together, and an analyser that lists
    the voltage, the current or the admittance as well has measured the impedance."""
    if all(len(own) == 1 for own in candidates):
        subjects = {_label(own[0]).subject for own in candidates}
        is_mixed = len(subjects) > 1 and all(len(subject) == 1 for subject in subjects)
        return (
            None
            if is_mixed and all(_label(own[0]).named for own in candidates)
            else [own[0] for own in candidates]
        )
    if len(candidates) == 1:
        return None
    pairs = [
        [first, second]
        for first in candidates[0]
        for second in candidates[1]
        if _label(first).subject == _label(second).subject
    ]
    pairs = [pair for pair in pairs if _label(pair[0]).subject == "z"] or pairs
    return pairs[0] if len(pairs) == 1 else None
