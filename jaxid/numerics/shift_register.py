"""Binary sequences of maximum length.

They equal those of `scipy.signal.max_len_seq`. Importing that module takes a second, which is
longer than the rest of a short study whose programs are on disk.
"""

import numpy as np
from jaxtyping import Bool

# For each n, the middle powers of a primitive polynomial xⁿ + ... + 1.
_POWERS = {
    2: (1,), 3: (2,), 4: (3,), 5: (3,), 6: (5,), 7: (6,), 8: (7, 6, 1), 9: (5,), 10: (7,), 11: (9,),
    12: (11, 10, 4), 13: (12, 11, 8), 14: (13, 12, 2), 15: (14,), 16: (15, 13, 4), 17: (14,),
    18: (11,), 19: (18, 17, 14), 20: (17,), 21: (19,), 22: (21,), 23: (18,), 24: (23, 22, 17),
    25: (22,), 26: (25, 24, 20), 27: (26, 25, 22), 28: (25,), 29: (27,), 30: (29, 28, 7), 31: (28,),
    32: (31, 30, 10),
}  # fmt: skip


def maximum_length_sequence(stages: int, length: int) -> Bool[np.ndarray, "length"]:
    """From a register of ones, each bit is the sum modulo 2 of earlier ones.

    Modulo 2, p(x)² = p(x²). So the rule also holds with all its lags doubled, and the more bits
    are known, the more can be found at once.
    """
    bits, known = np.ones(max(length, stages), bool), stages
    lags = stages - np.array([*_POWERS[stages], 0])
    while known < length:
        if 2 * lags[-1] <= known:
            lags *= 2
        count = min(lags[0], length - known)
        earlier = [bits[known - lag : known - lag + count] for lag in lags]
        bits[known : known + count] = np.logical_xor.reduce(earlier)
        known += count
    return bits[:length]
