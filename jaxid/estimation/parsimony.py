"""What a parameter must earn, wherever a model's order is chosen.

No real plant is in the model class, so on a long or a clean record every further pole is
significant. Two limits say how small a gain is worth none.
"""

from typing import Any

from jaxid.numerics.trees import array_module

# A pole or a zero must lower the errors' variance by at least this share.
LEAST_GAIN = 0.01
# Errors count as no smaller than this share of the signal that there is to explain.
SLIGHT_MISFIT = 0.01
SAMPLES_A_PARAMETER = 3  # With fewer, the likelihood says little.


def price_of_a_state(count: Any, parameters: int) -> Any:
    """In N ln(variance), for N = `count`: Schwarz's price for its `parameters`, and at least the
    gain that a pole and a zero must bring."""
    xp = array_module(count)
    return xp.maximum(parameters * xp.log(count), 2 * LEAST_GAIN * count)
