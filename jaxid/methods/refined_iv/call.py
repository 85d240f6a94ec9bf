"""What `srivc` and `rivc` do alike with their arguments."""

from collections.abc import Sequence
from typing import Any

from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.options import read_setup
from jaxid.estimation.transfer.request import Request, delays_of
from jaxid.estimation.transfer.structure import Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.trees import replace


def read_call(
    records: Sequence[Data],
    poles: Orders,
    zeros: Orders,
    integrators: Orders | None,
    **options: Any,
) -> tuple[Request, Setup]:
    remembered = ("loss", "common_denominator", "fixed", "bounds", "stable")
    setup, constraints = read_setup(
        options["init"], **{name: options.pop(name) for name in remembered}
    )
    options |= _as_in_init(records, options)
    request = Request.read(
        records,
        poles,
        zeros,
        setup=setup,
        constraints=constraints,
        integrators=integrators,
        **options,
    )
    for name in {*constraints.fixed, *constraints.bounded} - set(constraints.inherited):
        parameters = request.structure.parameters(len(records))
        if (
            parameters.named("", name, [name]) & parameters.having(Role.NUISANCE | Role.BALANCE)
        ).any():
            raise DataError(
                f"{name!r} cannot be fixed or bounded here, only coefficients and delays. Take a "
                "known offset from the data, or use coe."
            )
    return request, replace(setup, integrators=request.structure.integrators, solver=None)


def _as_in_init(records: Sequence[Data], options: dict[str, Any]) -> dict[str, Any]:
    """The delays, offset and initial state, where the caller left them out."""
    init = options["init"]
    fit, model = (init, init.model) if isinstance(init, Fit) else (None, init)
    defaults: dict[str, Any] = {"delay": 0.0, "offset": False, "initial": "rest"}
    if fit is not None:
        defaults |= {"offset": fit._estimates(Role.OFFSET), "initial": fit.initial}
    shape = records[0].y.shape[1], records[0].u.shape[1]
    if isinstance(model, LinearModel) and model.shape == shape and options.get("delay") is None:
        defaults["delay"] = delays_of(model, fit)
    return {name: value for name, value in defaults.items() if options.get(name) is None}
