"""`Fit`, the result of every estimator."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxid._checks import DataError, as_jax, is_traced, require_known, warn
from jaxid._runtime.console import printable
from jaxid.data.record import Data
from jaxid.fit import printing, uncertainty
from jaxid.fit.setup import Names, Setup
from jaxid.fit.status import NAMES, FitWarning, Status
from jaxid.fit.table import table_of
from jaxid.models.base import Initial, Model, with_values
from jaxid.models.control import signal_labels
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import (
    Parameter,
    Role,
    balance_parameters,
    offset_parameters,
    separate_parameters,
    state_parameters,
)
from jaxid.models.state_noise import NAMES as NOISE_NAMES
from jaxid.numerics.device import to_device
from jaxid.numerics.least_squares import root
from jaxid.numerics.sampling import Hold
from jaxid.numerics.trees import on_host, put, replace, take


class Fit(eqx.Module):
    """An estimated model and how sure it is. Under `vmap` every array gains a leading axis.

    A fit remembers the options that it was made with. `compare` and `init=fit` use them unless
    told otherwise.

    Attributes:
        model: The model.
        params: The estimates, channel by channel and row by row: `num`, `den[1:]`, and the delay
            where estimated. Offsets, balances and initial states follow, and then `pem`'s
            noise.
        param_names: Their names. `b1[0,2]` multiplies s in the numerator from input 2 to
            output 0, and `a0` is the constant of a denominator.
        cov: The covariance of `params`. It is empty for a large model that `coe` trained.
        robust: Whether `cov` allows for coloured noise.
        status: How the estimate ended.
        steps: The iterations from the start that won.
        offset: The constant on each output, (ny,); zero unless estimated.
        rt2: R²T = 1 - var(y - ŷ) / var(y) for each output, from the simulation error.
        yic: Young's criterion, ln(1 - R²T) + ln(mean(variance / parameter²)). Lower is better.
        aic: Akaike's criterion, N ln(mean squared error) + 2p, summed over the outputs.
        bic: The same with p ln N.
        method: The estimator's name.
        initial: How the state at the first sample was treated, as in `srivc`.
        notes: What `identify` chose and why, and how the data's file was understood.
        hold: The hold that `identify` chose in place of the data's, or None. `compare` uses it.
        details: What only some estimators give. Each entry is also an attribute: `fit.noise`.
    """

    model: Any
    params: Float[Array, "p"]
    cov: Float[Array, "p p"]
    robust: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]
    offset: Float[Array, "ny"]
    rt2: Float[Array, "ny"]
    yic: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    details: dict[str, Any]
    param_names: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    initial: Initial = eqx.field(static=True, default="rest")
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    hold: Hold | None = eqx.field(static=True, default=None)
    _setup: Setup = eqx.field(static=True, default=Setup())
    _warnings: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    # `methods.coe.given` sets it. That module makes fits, so this one cannot import it.
    _of_given_model: ClassVar[Callable[..., "Fit"]]

    @property
    def warnings(self) -> dict[str, str]:
        """What speaks against the fit: a sentence with the evidence and the remedy, for any of
        `clipped`, `stale_samples`, `feedback`, `periodic`, `drift`, `load_step`, `nonlinear`,
        `time_varying`, `noisy_input`, `poor_fit`, `idle_input` and `uncertain_gain`. `identify` and
        the command look for all, and the other estimators for the first two and `not_at_rest`.
        `coe` gives a grey box `local_minimum`, `poor_fit`, `wrong_sigma` and `process_noise`.
        `pem` gives it `coloured_innovations`, and `discover` has `unexplained`, `poor_fit` and
        `uncertain_terms`. A fit of several records may have `records_differ`.
        It is empty on a good fit."""
        return dict(self._warnings)

    @property
    def stderr(self) -> Float[Array, "p"]:
        """The standard errors of `params`; NaN where `cov` is empty."""
        if not self.cov.size:
            return as_jax(np.full(self.params.shape, np.nan), self.params.dtype)
        variances = on_host(self.cov).diagonal(axis1=-2, axis2=-1)
        if is_traced(variances):
            return root(variances)
        with np.errstate(invalid="ignore"):
            return to_device(np.sqrt(variances))

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the estimate can be used. If not, `status` says why."""
        return self.status == "converged"

    @property
    def models(self) -> list[Any]:
        """Each experiment's model, if the fit has `separate` parameters. `model` is the first."""
        if self.params.ndim > 1:
            return eqx.filter_vmap(lambda fit: fit.models)(self)
        count = len(self.separate) if self._setup.separate else 1
        models = [self._model_in(e) for e in range(count)]
        if self.initial != "estimate":
            return models
        return [model._started_at(self._first_state(e)) for e, model in enumerate(models)]

    @property
    def equations(self) -> list[dict[str, Any]]:
        """Of a fit by `discover`: for each output, the coefficient of each of its terms."""
        return self.model.equations

    @staticmethod
    def from_model(
        model: Model,
        data: Any,
        *,
        cov: ArrayLike | None = None,
        method: str = "custom",
        fixed: Names = (),
        estimate_delay: bool = False,
        stable: bool = True,
    ) -> "Fit":
        """Your own estimate as a `Fit`, for `compare`, the plots, `monte_carlo` and `save`.

        The model is not changed. It is simulated from rest for R²T, the criteria and the status.

        Args:
            model: The estimate.
            data: The record or records that it came from.
            cov: Its covariance, in the order of `params`. By default that of an output-error
                estimate, which is too small for a method that is less efficient, or biased.
            method: Your method's name.
            fixed: Names of parameters that you did not estimate.
            estimate_delay: Whether you estimated the delays.
            stable: As in `coe`.
        """
        return Fit._of_given_model(model, data, cov, method, fixed, estimate_delay, stable)

    def sample(self, key: PRNGKeyArray, n: int) -> Any:
        """A batch of n models, with parameters drawn from the estimate's normal distribution.

        It has the methods of one model. Bounds do not limit the draws, but no delay is negative.
        """
        return uncertainty.sample(self, key, n)

    def propagate(self, f: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`f(model)` and its standard error, to first order: `fit.propagate(lambda G: G.poles())`.

        f may return any pytree. The error of a complex number is the RMS of its distance. If JAX
        cannot trace f, differences stand in for its derivatives.
        """
        return uncertainty.propagate(self, f)

    def to_control(self, *, pade: int | None = None) -> Any:
        """The model as a python-control system, with the signals' names; of a batch, a list.

        A delay needs `pade`, the order of the Padé approximation to replace it. python-control
        allows no dot in a name, so there it becomes an underscore.
        """
        if self.params.ndim > 1:
            return [self[k].to_control(pade=pade) for k in range(len(self.params))]
        if not isinstance(self.model, LinearModel):
            raise DataError(
                f"A {type(self.model).__name__} is not linear. Convert fit.model.linearize(x, u)."
            )
        system = self.model.to_control(pade=pade)
        system.update_names(
            inputs=signal_labels(self.input_names), outputs=signal_labels(self.output_names)
        )
        return system

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each run of a batch, or one row for one fit.

        Each parameter has a column under its name, and its standard error one such as `b0_stderr`.
        `status`, `converged`, `steps`, `rt2`, `aic` and `bic` follow. With several outputs, R²T
        has a column such as `rt2[level]` for each.
        """
        require_known(self, "to_pandas needs known fits. Call it outside jit and vmap.")
        return table_of(on_host(self))

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("details")
        if isinstance(details, dict) and name in details:
            return details[name]
        raise AttributeError(f"This Fit has no {name!r}.")

    def __getitem__(self, runs: Any) -> "Fit":
        """Some runs of a batch."""
        if self.params.ndim == 1:
            raise TypeError("This is one fit, not a batch. For a channel use fit.model[i, j].")
        if isinstance(runs, int) and not -len(self.params) <= runs < len(self.params):
            raise IndexError(f"There is no run {runs} among {len(self.params)}.")
        return jax.tree.map(lambda x: x[runs] if eqx.is_array(x) else x, self)

    def __str__(self) -> str:
        return printable(printing.text(on_host(self))) if self._printable() else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return printing.html(on_host(self)) if self._printable() and self.params.ndim == 1 else None

    def _repr_latex_(self) -> str | None:
        return (
            printing.latex(on_host(self)) if self._printable() and self.params.ndim == 1 else None
        )

    def _parameters(self) -> list[Parameter]:
        """What each of `params` is, in one fit that is not a batch."""
        own = self.model._parameters()
        shape = len(self.output_names), len(self.input_names)
        known = balance_parameters(*shape) + own + offset_parameters(shape[0], own)
        if shared := [p for p in own if p.name in self._setup.separate]:
            known += separate_parameters(shared, len(self.separate))
        by_name = {p.name: p for p in known if p.role != Role.DEFAULT_STATE}
        roles = (
            Role.NOISE if name.startswith(NOISE_NAMES) else Role.STATE for name in self.param_names
        )
        return [
            by_name.get(name, Parameter(name, role))
            for name, role in zip(self.param_names, roles, strict=True)
        ]

    def _with_params(self, params: Float[Array, "p"]) -> "Fit":
        """The fit with other `params`, which its model, offsets and balances follow."""
        offset, details = self.offset, dict(self.details)
        for k, p in enumerate(self._parameters()):
            if p.role == Role.OFFSET:
                offset = put(offset, p.output, params[k])
            elif p.role == Role.BALANCE:
                place = (p.output, p.input)[: details["balance"].ndim]
                details["balance"] = put(details["balance"], place, params[k])
            elif p.role == Role.FIELD and p.experiment is not None:
                details["separate"] = put(details["separate"], (p.experiment, p.number), params[k])
        model = with_values(self.model, self._names_in_model(), params)
        if self._setup.separate:
            model = with_values(model, self._setup.separate, details["separate"][0])
        return replace(self, model=model, params=params, offset=offset, details=details)

    def _names_in_model(self) -> list[str]:
        """A model's own state is that of the first experiment."""
        n = self.model._states()
        pairs = zip(state_parameters(2, n), state_parameters(1, n), strict=False)
        own = {several.name: one.name for several, one in pairs}
        return [own.get(name, name) for name in self.param_names]

    def _first_state(self, experiment: int = 0) -> Float[Array, "n"]:
        """The estimated state of an experiment, as the model's `simulate` takes it."""
        places = self.model._estimated_states(self._setup.common_denominator)
        params, names = on_host(self.params), self.param_names
        state = on_host(self.model._default_state()).astype(params.dtype)
        for k, place in enumerate(places):
            for name in {f"x0[{experiment},{k}]", f"x0[{k}]"} & set(names):
                state = put(state, place, params[names.index(name)])
        return state

    def _model_in(self, experiment: int) -> Model:
        """With that experiment's separate parameters."""
        if not self._setup.separate:
            return self.model
        return with_values(self.model, self._setup.separate, self.separate[experiment])

    def _check_experiments(self, count: int) -> None:
        if self._setup.separate and count != len(self.separate):
            raise DataError(
                f"This fit has parameters of its own for each of {len(self.separate)} experiments, "
                f"but was given {count}. Give as many in the same order, or use one of fit.models."
            )

    def _as_held(self, record: Data) -> Data:
        """The record under the hold that the fit was made with."""
        return replace(record, hold=self.hold or record.hold)

    def _estimates(self, role: Role) -> bool:
        return any(p.role in role for p in self._parameters())

    def _has_error_bars(self) -> bool:
        return self.cov.size > 0 and bool(np.isfinite(self.cov).all())

    def _is_known(self) -> bool:
        """False under `jit`, `vmap` and `grad`."""
        return not is_traced(self)

    def _printable(self) -> bool:
        return self._is_known() and eqx.is_array(self.params)


def only_params(fit: Fit, kept: Sequence[int]) -> Fit:
    """The fit without the other parameters, which were padding."""
    rows = np.array(kept, int)
    params, cov = (
        take(fit.params, rows),
        take(fit.cov, np.ix_(rows, rows)) if fit.cov.size else fit.cov,
    )
    return replace(fit, params=params, cov=cov, param_names=tuple(fit.param_names[k] for k in kept))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For fits that are only steps towards another."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def warn_if_failed(fit: Fit) -> Fit:
    if not is_traced(code := fit.status.code) and NAMES[np.asarray(code)] != "converged":
        warn(f"{fit.method}: {fit.status}", FitWarning)
    return fit
