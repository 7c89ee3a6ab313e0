"""The filters and the controllers that several test files share, each made once."""

import functools

import jax.numpy as jnp
import kinds
import numpy as np
import oracles

import lpvjax as lpv

SAMPLES = 400


def charge(p, u):
    return jnp.clip(p[0] + jnp.where(u[0] > 0, 0.9, 1.0) * u[0] / 400, 0.0, 2.0)


def cell(curve=(3.0, 0.3, 0.8), **options):
    """Its voltage is curved in the charge, which acts now and a sample later."""
    knots = [[0.0, 0.3, 1.0], [0.0, 1.0]]
    return lpv.LPVSS(
        A=np.reshape([0.8, 0.0, 0.0, 0.1], (4, 1, 1)),
        B=[[0.005]],
        C=[[1.0]],
        D=[[0.02]],
        output_offset=np.c_[[*curve, 0.0]],
        basis=lpv.PiecewiseLinear(knots),
        p_lags=1,
        p_names="soc",
        p_range=[[0.0], [1.0]],
        **options,
    )


def discharge(seed, model, noise=0.005):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-2.2, 0.6, SAMPLES // 2), 2)
    soc = 0.98 + np.r_[0, np.cumsum(np.where(u > 0, 0.9, 1.0) * u)[:-1]] / 400
    y = model.simulate(u, soc, e=noise * rng.normal(size=SAMPLES))
    return lpv.Data(u=u, p=soc, y=y, p_names="soc")


@functools.cache
def cell_tracker(curve):
    """For a plant with this curve, of which the model has the usual one."""
    return lpv.kalman(cell(), discharge(0, cell(curve)), track={"soc": charge})


RIGHT = (3.0, 0.3, 0.8)
BENT = (2.97, 0.35, 0.76)


@functools.cache
def tracker_and_record(kind):
    """The record has gaps in y, and noise that the model does not know of."""
    rng = np.random.default_rng(0)
    model = kinds.KINDS[kind](rng)
    u, p = oracles.signals(rng, model, 150)
    y = model.simulate(u + 0.1 * rng.normal(size=u.shape), p, e=0.1 * rng.normal(size=(150, 2)))
    record = lpv.Data(u=u, p=p, y=np.where(rng.random(y.shape) < 0.2, np.nan, y))
    return lpv.kalman(model, record), record


def heater(**changes):
    """Everything depends on p."""
    return lpv.LPVSS(
        A=[[[0.9, 0.1], [0.0, 0.6]], [[0.04, 0.0], [0.02, 0.1]]],
        B=[[[0.02], [0.4]], [[0.01], [0.15]]],
        C=[[[1.0, 0.2]], [[0.2, 0.0]]],
        D=[[[0.1]], [[0.05]]],
        state_offset=[[0.1, 0.0], [0.0, 0.1]],
        output_offset=[[20.0], [-1.0]],
        p_range=[[-1.0], [1.0]],
    ).replace(**changes)


def mixer():
    """Three inputs, one of them late, for two outputs; a polynomial of p a sample ago; a filter."""
    return lpv.LPVSS(
        A=[[[0.85, 0.1], [-0.1, 0.7]], 0.04 * np.eye(2), [[0.0, 0.03], [0.03, 0.0]]],
        B=[[[1.0, 0.2, 0.5], [0.1, 1.0, 0.4]], 0.2 * np.eye(2, 3), 0.1 * np.eye(2, 3, 1)],
        C=[np.eye(2), [[0.1, 0.1], [0.0, -0.1]], np.zeros((2, 2))],
        K=0.3 * np.eye(2),
        output_offset=[[1.0, -2.0], [0.5, 0.0], [0.0, 0.5]],
        error_filter=[0.99 * np.eye(2)],
        basis=lpv.Polynomial(2, limit=0.9),
        input_delay=(0, 2, 0),
        p_lags=[1],
        p_range=[[-1.0], [1.0]],
        dt=0.5,
    )


def room():
    """The heater is the second input. The weather outside takes longer than it to be felt."""
    return lpv.LPVSS(
        A=[[[0.9, 0.06], [0.03, 0.95]], [[-0.02, 0.0], [0.0, 0.0]]],
        B=[[[0.04, 0.1, 0.05], [0.02, 0.0, 0.0]], [[0.02, 0.02, 0.0], [0.0, 0.0, 0.0]]],
        C=[[1.0, 0.0]],
        D=[[0.0, 0.0, 0.01]],
        input_delay=(6, 1, 0),
        u_names=["outside", "heater", "sun"],
        p_range=[[-1.0], [1.0]],
        dt=60.0,
    )


@functools.cache
def controller(name):
    if name == "mixer":
        return lpv.design_controller(mixer(), settling_time=10, u_limits=(-9, [9, 9, 0.1]))
    if name == "untimed":
        return lpv.design_controller(mixer(), input_weight=0.3)
    if name == "room":
        return lpv.design_controller(room(), disturbances=["sun", "outside"], u_limits=(0, 40))
    return lpv.design_controller(heater(), settling_time=30, u_limits=(None, 50))


def closed_loop(plant, step, state, reference, p, x0=None):
    """y and u, with the plant in plain NumPy and y measured before the new input acts."""
    names = ("A", "B", "C", "D", "state_offset", "output_offset")
    mu = np.asarray(plant.mu(p))
    along = [np.tensordot(mu, np.asarray(getattr(plant, name)), 1) for name in names]
    x = np.zeros(plant.nx) if x0 is None else x0
    inputs = [np.zeros(plant.nu)] * (1 + max(plant.input_delay))
    outputs = []
    for t, (A, B, C, D, b, d) in enumerate(zip(*along, strict=True)):
        acting = [inputs[-max(delay, 1)][j] for j, delay in enumerate(plant.input_delay)]
        outputs.append(C @ x + D @ acting + d)
        state, u = step(state, reference[t], p[t], outputs[-1])
        inputs.append(np.asarray(u))
        x = A @ x + B @ [inputs[-1 - delay][j] for j, delay in enumerate(plant.input_delay)] + b
    return np.array(outputs), np.array(inputs[-len(p) :])
