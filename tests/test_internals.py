"""Each private part of JAX and Equinox does what jaxid relies on."""

import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid import _internals as internals


def test_a_missing_part_is_named():
    with pytest.raises(ImportError, match=r"jaxid needs jax\._src\.core\.gone.*Upgrade jaxid"):
        internals._private("jax._src.core", "gone")


def test_no_other_file_touches_them():
    private = re.compile(
        r"equinox\.internal|jax\._src|jax\.(core|extend|interpreters)|\.primitive\b"
    )
    files = Path(jaxid.__file__).parent.rglob("*.py")
    assert {f.name for f in files if private.search(f.read_text("utf-8"))} == {
        "_internals.py",
        "deadlock.py",
    }


def test_reductions_over_the_runs_of_a_vmap():
    def seen(x):
        return internals.any_run(x > 2), internals.most_of_any_run(x)

    assert jax.vmap(seen, out_axes=None)(jnp.arange(4)) == (True, 3)


def test_a_while_loop_in_reverse_mode():
    def eighth_power(x):
        loop = internals.differentiable_while_loop
        return loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] ** 2), (0, x), max_steps=8, kind="bounded"
        )[1]

    assert jax.grad(eighth_power)(2.0) == 8 * 2**7


def test_traces_are_told_from_plain_calls():
    seen = []
    for transform in (lambda f: f, jax.jit, jax.grad):
        transform(
            lambda x: seen.append((internals.is_untraced(), isinstance(x, internals.Tracer))) or x
        )(1.0)
    assert seen == [(True, False), (False, True), (False, True)]


def test_settings_pass_to_a_block_and_no_further():
    with jax.enable_x64(False):
        wanted = internals.settings() | {"unknown": 1}
    with internals.under_settings(wanted):
        assert jnp.zeros(1).dtype == np.float32
    assert jnp.zeros(1).dtype == np.float64


def test_the_operations_of_a_jaxpr():
    def jumps(x):
        lax = jax.lax
        return [f(x, x) for f in (lax.gt, lax.ge, lax.lt, lax.le)] + [
            f(x) for f in (lax.floor, lax.round, lax.ceil, lax.sign)
        ]

    (call,) = jax.make_jaxpr(jax.jit(jumps))(1.0).eqns
    name, inner = internals.jitted_call(call)
    names = [*internals.COMPARISONS, *internals.ROUNDINGS, internals.SIGN]
    assert name == "jumps" and list(map(internals.operation, inner.eqns)) == names
    assert (
        internals.evaluate(inner.eqns[4], [2.7]) == [2]
        and internals.jitted_call(inner.eqns[0]) is None
    )
    (scaling,) = jax.make_jaxpr(lambda x: jax.lax.mul(x, 2.0))(1.0).eqns
    assert list(map(internals.is_literal, scaling.invars)) == [False, True]


def test_equinoxs_sentinels_are_all_that_a_module_holds_by_identity():
    class Pair(eqx.Module):
        first: int = 0

    data = jax.tree.structure(Pair()).node_data()[1]
    parts = jax.tree.leaves(data, lambda part: type(part) is not tuple)
    others = [p for p in parts if not any(p is known for known in internals.equinox_sentinels())]
    assert all(isinstance(p, str | type(None)) for p in others)


def test_the_state_of_a_trace_and_the_settings_that_jit_heeds():
    def states(x):
        seen.append(internals.trace_state())
        jax.vmap(lambda y: seen.append(internals.trace_state()) or y)(x)
        return seen.append(internals.trace_state())

    seen, usual = [], internals.settings_that_jit_heeds()
    jax.jit(states)(np.ones(2))
    assert seen[0] == seen[2] != seen[1]
    with jax.enable_x64(False):
        assert hash(internals.settings_that_jit_heeds()) != hash(usual)


def test_a_whole_program_holds_its_constants_and_no_callback():
    def program(function):
        return internals.whole_program(jax.jit(function).lower(1.0))

    tables = [jnp.arange(9999.0).at[5000].set(k) for k in (1, 1, 2)]
    first, same, other = (program(lambda x, table=table: x * table) for table in tables)
    assert first == same != other
    assert program(lambda x: jax.pure_callback(np.sin, x, x)) is None


def test_a_placeholder_is_lowered_by_its_name_and_can_be_filled_in():
    def outline(x):
        return 1 + internals.placeholder("square", (((), x.dtype, False),), [2 * x])[0]

    traced = jax.jit(outline).trace(np.float64(3))
    assert "square" in traced.lower().as_text()
    functions = {"square": lambda x: [x**2]}
    assert internals.without_placeholders(traced.jaxpr, [np.float64(3)], functions) == [37]


def test_the_quick_transfer_is_device_puts(monkeypatch):
    usual, values = jax.device_put(np.arange(3.0)), np.arange(3.0)
    with jax.enable_x64(False):
        assert internals.quick_put(values).dtype == np.float32
    monkeypatch.setattr(jax, "device_put", None)  # It must not have fallen back on that.
    quick = internals.quick_put(values)
    assert (quick.aval, quick.sharding, quick.committed) == (usual.aval, usual.sharding, False)
    assert quick.tolist() == [0, 1, 2]
