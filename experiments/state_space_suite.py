"""Plants with three inputs and three outputs, with a judge that knows the truth.

Nothing here imports jaxid. `make(kind, order, seed)` gives a record. `error(case, response)` scores
a response at `W`, and `oracle(case)` scores a prediction-error fit that starts at the truth.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

jax.config.update("jax_enable_x64", True)
N, DT, W = 3000, 0.05, np.geomspace(0.05, 30, 400)
KINDS = ("white", "process noise", "closed loop", "lightly damped")


def matrices(theta, order):
    """A in modal form, B, C, and the gain of the predictor if there is one."""
    modes, B, C, K = jnp.split(theta, [order, 4 * order, 7 * order])
    A = jax.scipy.linalg.block_diag(
        *[jnp.array([[a, b], [-b, a]]) for a, b in modes.reshape(-1, 2)]
    )
    return (
        A,
        B.reshape(order, 3),
        C.reshape(3, order),
        K.reshape(order, 3) if K.size else jnp.zeros((order, 3)),
    )


def response(A, B, C):
    return np.array([C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) for w in W])


def make(kind, order, seed):
    """`u`, `y` and `dt` are what a user has; the rest is the truth. The order is even."""
    rng, pairs = np.random.default_rng([seed, order, KINDS.index(kind)]), order // 2
    w, damping = 10 ** rng.uniform(-0.5, 1, pairs), rng.uniform(0.1, 0.7, pairs)
    if kind == "lightly damped":
        w, damping = (
            np.linspace(2, 25, pairs) * rng.uniform(0.95, 1.05, pairs),
            rng.uniform(0.005, 0.015, pairs),
        )
    modes = np.c_[-w * damping, w * np.sqrt(1 - damping**2)]
    B, C = (
        rng.normal(size=(order, 3)) * np.repeat(w * damping, 2)[:, None],
        rng.normal(size=(3, order)),
    )
    theta = np.r_[modes.ravel(), B.ravel(), C.ravel()]
    A = np.array(matrices(theta, order)[0])
    sampled = signal.cont2discrete((A, B, C, np.zeros((3, 3))), DT)
    F, G = sampled[:2]

    u = np.repeat(rng.choice([-1.0, 1.0], (N // 3, 3)), 3, 0)
    S, K, control = (
        np.diag((0.1 * signal.dlsim(sampled, u)[1].std(0)) ** 2),
        np.zeros((order, 3)),
        np.zeros((3, 3)),
    )
    if kind in ("process noise", "closed loop"):
        P = linalg.solve_discrete_are(F.T, C.T, 0.1 * G @ G.T + 0.02 * np.diag(np.diag(G @ G.T)), S)
        S = S + C @ P @ C.T
        K = F @ P @ C.T @ np.linalg.inv(S)
        theta = np.r_[theta, K.ravel()]
    if kind == "closed loop":
        control = 2 * np.linalg.pinv(-C @ np.linalg.solve(A, B), rcond=0.1)
        while abs(np.linalg.eigvals(F - 1.3 * G @ control @ C)).max() > 0.999:
            control *= 0.8

    x, y, e = np.zeros(order), np.zeros((N, 3)), rng.normal(size=(N, 3)) @ np.linalg.cholesky(S).T
    for k in range(N):
        y[k] = C @ x + e[k]
        u[k] -= control @ y[k]
        x = F @ x + G @ u[k] + K @ e[k]
    return SimpleNamespace(
        u=u, y=y, dt=DT, order=order, theta=theta, S=S, response=response(A, B, C)
    )


def error(case, estimate):
    """Relative RMS error of a response of shape (len(W), 3, 3)."""
    return np.linalg.norm(estimate - case.response) / np.linalg.norm(case.response)


def innovations(theta, u, y, whitener, order):
    A, B, C, K = matrices(theta, order)
    step = jax.scipy.linalg.expm(DT * jnp.block([[A, B], [jnp.zeros((3, order + 3))]]))[:order]

    def predict(x, row):
        e = row[1] - C @ x
        return step @ jnp.r_[x, row[0]] + K @ e, whitener @ e

    return jax.lax.scan(predict, jnp.zeros(order), (u, y))[1].ravel()


errors_of, jacobian_of = (
    jax.jit(f, static_argnums=4) for f in (innovations, jax.jacfwd(innovations))
)


def oracle(case):
    fixed = case.u, case.y, np.linalg.inv(np.linalg.cholesky(case.S)), case.order
    theta, ridge, e = case.theta, 1e-3, np.array(errors_of(case.theta, *fixed))
    for _ in range(15):
        J = np.array(jacobian_of(theta, *fixed))
        gram, gradient = J.T @ J, J.T @ e
        for _ in range(12):
            tried = theta - np.linalg.solve(gram + ridge * np.diag(np.diag(gram)), gradient)
            new = np.array(errors_of(tried, *fixed))
            if new @ new < e @ e:
                break
            ridge *= 5
        if not e @ e - new @ new > 0.05:
            break
        theta, e, ridge = tried, new, ridge / 5
    return error(case, response(*map(np.array, matrices(theta, case.order)[:3])))


def solved(case, estimate):
    """Within 1.5 times the oracle's error."""
    return bool(error(case, estimate) <= 1.5 * oracle(case))
