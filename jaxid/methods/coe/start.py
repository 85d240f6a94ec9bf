"""The model, offsets and states that `coe` starts from."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.transfer.request import Form
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit
from jaxid.models.base import Model, values_of
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Parameter
from jaxid.models.transfer import TransferFunction, from_table, is_absent
from jaxid.numerics.trees import array_module, on_host, replace


def with_orders_of(form: Form, model: LinearModel, fit: Fit | None) -> Form:
    """With the `poles` and `zeros` of a transfer function or matrix, unless it has its own."""
    if form.poles is not None:
        return form
    fitted = None if fit is None else {(p.output, p.input) for p in fit._parameters()}

    def poles(i: int, j: int) -> int | None:
        # Under a trace a channel's zero is unknown, but a fit has no parameter in it.
        unused = fitted is not None and (i, j) not in fitted and not fit._setup.fixed  # type: ignore[union-attr]
        order = len(model[i, j].den) - 1
        return None if is_absent(model[i, j]) or (unused and order == 0) else order

    rows, columns = map(range, model.shape)
    zeros = [[len(model[i, j].num) - 1 for j in columns] for i in rows]
    return form._replace(poles=[[poles(i, j) for j in columns] for i in rows], zeros=zeros)


def conformed(model: LinearModel, structure: Structure, delays: Any) -> Model:
    """The model with the structure's numbers of zeros and absent channels, and the known delays."""
    rows: list[list[TransferFunction | None]] = [[None] * model.shape[1] for _ in structure.poles]
    for i, row in enumerate(rows):
        for j, _, zeros in structure.channels(i):
            g, known = model[i, j], 0.0 if delays is None else delays[i, j]
            if len(g.num) != zeros + 1:
                g = replace(g, num=jnp.pad(g.num, (zeros, 0))[-zeros - 1 :])
            row[j] = g if structure.free_delay[i][j] else replace(g, delay=known)
    return from_table(rows)


def first_balance(structure: Structure | None, fit: Fit | None, u: Float[Array, "N nu"]) -> Any:
    """That of a fit, or else the first input row."""
    if structure is None or not structure.has_balance:
        return None
    integrating = structure.integrator_counts() > 0
    if fit is not None and "balance" in fit.details:
        return integrating * jnp.reshape(fit.balance, structure.shape)
    return integrating * u[0]


def first_separate(
    model: Model, fit: Fit | None, names: tuple[str, ...], experiments: int
) -> Float[Array, "E k"] | None:
    """Those of a fit to as many experiments, and else the model's own for each."""
    if not names:
        return None
    if fit is not None and fit._setup.separate == names and len(fit.separate) == experiments:
        return fit.separate
    values = values_of(model, names)
    return array_module(values).tile(on_host(values), (experiments, 1))


def first_states(
    model: Model, fit: Fit | None, states: Sequence[Parameter]
) -> Float[Array, "E n"] | None:
    """Those of a fit where it has them, and else the model's own."""
    if not states:
        return None
    xp = array_module(own := model._default_state(), fit)
    own = xp.asarray(own)
    known = dict(zip(fit.param_names, xp.asarray(fit.params), strict=True)) if fit else {}
    values = xp.stack([known.get(p.name, own[p.number]) for p in states])
    return values.reshape(-1, states[-1].number + 1)
