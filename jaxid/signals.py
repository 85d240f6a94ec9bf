"""Test inputs and measurement noise."""

from jaxid.data.signals import add_noise, multisine, prbs, rbs

__all__ = ["add_noise", "multisine", "prbs", "rbs"]
