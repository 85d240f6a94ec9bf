import control
import numpy as np
import pytest

import jaxid


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("speed", "gain"), [(1, 1), (1e4, 1e-6), (1e-4, 1e6)])
def test_from_control_invents_no_zeros(seed, speed, gain):
    rng = np.random.default_rng(seed)
    zeros, poles = -rng.uniform(1, 9, seed % 3), -rng.uniform(1, 9, 4)
    plain = control.ss(control.tf(np.poly(zeros), np.poly(poles)))
    mixed = control.similarity_transform(plain, np.linalg.qr(rng.standard_normal((4, 4)))[0])
    system = control.ss(speed * mixed.A, speed * gain * mixed.B, mixed.C, 0)
    for model in [
        jaxid.TransferFunction.from_control(system),
        # python-control's own conversion keeps its digits only where the gain is moderate.
        jaxid.TransferFunction.from_control(control.tf(system) if gain == 1 else system),
        jaxid.StateSpace.from_control(system)[0, 0],
    ]:
        np.testing.assert_allclose(np.sort(model.zeros()), speed * np.sort(zeros), rtol=1e-3)
        np.testing.assert_allclose(model.dc_gain(), gain * plain.dcgain(), rtol=1e-3)


@pytest.mark.parametrize("num", [[1e-9, 1], [1e-20, 1e-20], [1e-30]])
def test_a_far_zero_or_a_small_gain_is_not_noise(num):
    assert jaxid.TransferFunction.from_control(control.tf(num, [1, 2, 1])).num.tolist() == num
