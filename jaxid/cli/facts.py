"""A fit as the JSON that `jaxid fit --json` prints."""

import json
from typing import Any

import jax
import numpy as np

from jaxid.analysis.loop.margins import Interval
from jaxid.fit.result import Fit
from jaxid.models.sparse_ode import SparseODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import is_absent, ramp_rate


def as_json(
    fit: Fit, scores: dict[str, Any], horizon: int | None, controller: Any, margins: Any
) -> str:
    facts = {name: c.bfr.tolist() for name, c in scores.items()} | _facts(fit)
    loop = None if controller is None else _loop(controller, margins)
    return json.dumps(_finite(facts | {"horizon": horizon, "controller": loop}))


def _loop(controller: Any, margins: Any) -> dict[str, Any]:
    gains = {
        name: float(getattr(controller, name)) for name in ("kp", "ki", "kd", "Ti", "Td", "Tf")
    }
    figures = {n: x._asdict() if isinstance(x, Interval) else x for n, x in vars(margins).items()}
    return {"form": controller.form, **gains, "notes": list(controller.notes), "margins": figures}


def _facts(fit: Fit) -> dict[str, Any]:
    is_sparse = isinstance(fit.model, SparseODE)
    channels = [
        {
            "input": fit.input_names[j],
            "output": fit.output_names[i],
            "num": g.num.tolist(),
            "den": g.den.tolist(),
            "delay": float(g.delay),
            "gain": float(g.dc_gain()),
            "integrators": int(ramp_rate(g.num, g.den)[1]),
            "ramp_rate": float(ramp_rate(g.num, g.den)[0]) if g.den[-1] == 0 else None,
        }
        for i, j in (() if is_sparse else np.ndindex(fit.model.shape))
        if not is_absent(g := fit.model[i, j])
    ]
    return {
        "channels": channels,
        "state_space": {name: getattr(fit.model, name).tolist() for name in "ABCD"}
        if isinstance(fit.model, StateSpace)
        else None,
        "equations": fit.equations if is_sparse else None,
        "rivals": [rival.equations for rival in fit.rivals] if is_sparse else None,
        "outputs": list(fit.output_names),
        "offset": fit.offset.tolist(),
        "balance": fit.balance.tolist() if "balance" in fit.details else None,
        "noise": {"num": fit.noise.num.tolist(), "den": fit.noise.den.tolist()}
        if "noise" in fit.details
        else None,
        "rt2": fit.rt2.tolist(),
        "param_names": list(fit.param_names),
        "params": fit.params.tolist(),
        "stderr": fit.stderr.tolist(),
        "converged": bool(fit.converged),
        "status": fit.status.name,
        "message": fit.status.message,
        "notes": list(fit.notes),
        "warnings": fit.warnings,
        "held_back_bfr": fit.held_back_bfr.tolist() if "held_back_bfr" in fit.details else None,
        "loads": fit.loads.tolist() if "loads" in fit.details else None,
    } | {
        name: fit.details[name].tolist() if name in fit.details else None
        for name in ("periods", "amplitudes", "phases", "process_noise", "measurement_noise")
    }


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    return jax.tree.map(lambda x: None if isinstance(x, float) and not np.isfinite(x) else x, value)
