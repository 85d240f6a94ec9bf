"""`Comparison`: a simulation beside the measurements."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._runtime.console import printable
from jaxid.analysis.residuals import CorrelationTest, input_correlation, whiteness


class Comparison(eqx.Module):
    """A simulation beside the measurements, with no measured output fed back into it; or, with a
    `horizon`, a prediction.

    Attributes:
        bfr: The best fit rate in percent, 100 (1 - |y - ŷ| / |y - mean y|), for each output.
        rt2: 1 - var(y - ŷ) / var(y) for each output.
        simulated: ŷ, (N, ny), with the fit's offset.
        residuals: y - ŷ, NaN where y is missing.
        data: The record, or the `FrequencyData`.
        horizon: How many samples ahead `simulated` was predicted; None for a simulation.
    """

    bfr: Float[Array, "ny"]
    rt2: Float[Array, "ny"]
    simulated: Float[Array, "N ny"]
    residuals: Float[Array, "N ny"]
    data: Any
    _noise: Any = None
    horizon: int | None = eqx.field(static=True, default=None)
    _bounded: bool = eqx.field(static=True, default=False)

    def whiteness(self, lags: int = 25) -> CorrelationTest:
        """The autocorrelation of each output's residuals at lags 1 to `lags`, (lags, ny).
        Lags beyond a third of the record are left out.

        A fit's noise model is undone first. A failure means coloured noise or missing dynamics.
        """
        errors = self.residuals if self._noise is None else self._noise.whiten(self.residuals)
        return whiteness(errors, self._lags(lags))

    def input_correlation(self, lags: int = 25) -> CorrelationTest:
        """The residuals' correlation with each input `lags` samples before and after,
        (2 lags + 1, ny, nu).

        A failure at positive lags means missing dynamics; at negative lags, feedback.
        """
        return input_correlation(self.residuals, self.data.u, self._lags(lags))

    def _lags(self, lags: int) -> int:
        return min(checks.whole_number("lags", lags, 1), max(1, len(self.data) // 3))

    def __str__(self) -> str:
        if checks.is_traced(self) or self.bfr.ndim > 1:
            return repr(self)
        rows = zip(self.data.output_names, self.bfr.tolist(), self.rt2.tolist(), strict=True)
        kind = f" ({self._kind()})" * (self._kind() != "simulated")
        lines = (f"{name}: BFR {bfr:.2f} %, R²T {rt2:.4f}{kind}" for name, bfr, rt2 in rows)
        return printable("\n".join(lines))

    def _kind(self) -> str:
        if self.horizon:
            return f"{self.horizon}-step prediction"
        return "bounded simulation of an unstable model" if self._bounded else "simulated"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class Comparisons(list[Comparison]):
    """One for each experiment."""

    def __str__(self) -> str:
        if not self or checks.is_traced(self) or self[0].bfr.ndim > 1:
            return repr(self)
        rows = [["experiment", *self[0].data.output_names]]
        rows += [[str(e), *(f"{x:.2f}" for x in own.bfr.tolist())] for e, own in enumerate(self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
        return printable("\n".join([f"BFR in %, {self[0]._kind()}", *lines]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


jax.tree_util.register_pytree_with_keys(
    Comparisons,
    lambda own: ([(jax.tree_util.SequenceKey(k), x) for k, x in enumerate(own)], None),
    lambda _, entries: Comparisons(entries),
)
