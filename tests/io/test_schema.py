"""Stored names and numbers stay, whatever becomes of the code."""

import dataclasses
from pathlib import Path

import jax

import jaxid
from jaxid.fit import status
from jaxid.io import schema

FIT = jaxid.load(Path(__file__).parents[1] / "fixtures" / "fit_v1.json")


def test_every_field_has_a_stored_name():
    for cls, fields in schema.SAVED.values():
        assert set(fields.values()) == {field.name for field in dataclasses.fields(cls)}


def test_a_status_keeps_its_number_whatever_its_rank():
    released = "converged max_steps stalled unstable delay_at_bound undetermined not_finite"
    released += " solver_failed unexciting_input dependent_inputs"
    for number, name in enumerate(released.split()):
        assert int(status.status_of(status.worst(**{name: True}))) == number


def test_checkpoint_names_come_from_the_schema(monkeypatch):
    tree = {"a": (FIT, 1.0)}
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    assert [name for name, *_ in schema.leaves_of(tree)] == paths
    renamed = {"b": "num", "den": "den", "delay": "delay"}
    monkeypatch.setitem(schema._FIELDS, jaxid.TransferFunction, renamed)
    assert next(schema.leaves_of(tree))[0] == "['a'][0].model.b"
