"""`design_controller` for identified random systems, on the true ones and beside a PI controller.

python benchmarks/controllers.py [--systems 100] [--seed 0]
"""

import argparse
import collections
import itertools
import warnings
from typing import NamedTuple

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import machine

import lpvjax as lpv
from lpvjax import studies

SIZES = [(1, 1, 1), (1, 2, 1), (2, 1, 1), (2, 1, 2), (2, 2, 2)]  # nu, np, ny
POLES = [(0.4, 0.8), (0.85, 0.95)]
HOLD = 1000  # samples after each step


class Outcome(NamedTuple):
    """The integrated absolute errors are means over the corners and the middle of p."""

    works: bool
    reference_error: float
    load_error: float


class PI(NamedTuple):
    """u = decoupler (gain e + Σ integral_gain e)."""

    decoupler: np.ndarray
    gain: np.ndarray
    integral_gain: np.ndarray


def drawn(seed: int, index: int) -> tuple[lpv.LPVSS, lpv.Identification]:
    """A system in which every matrix and both offsets depend on p, and its fit at 30 dB."""
    rng = np.random.default_rng([seed, index])
    nu, n_p, ny = SIZES[index % len(SIZES)]
    nx = int(rng.integers(ny, 5))
    delay = int(rng.choice([0, 0, 2]))
    poles = POLES[rng.integers(2)]
    true = studies.random_system(int(rng.integers(2**31)), nx=nx, nu=nu, ny=ny, np=n_p, poles=poles)
    true = true.replace(
        state_offset=0.2 * rng.normal(size=(1 + n_p, nx)),
        output_offset=rng.normal(size=(1 + n_p, ny)),
        input_delay=delay,
    )
    data = studies.experiment(true, int(rng.integers(2**31)), samples=2000, snr_db=30)
    return true, lpv.identify(data, nx, delay=delay)


def simc(model: lpv.LPVSS) -> PI:
    """Skogestad's rule at the middle of p, with the loops decoupled by the steady-state gain.

    Each loop's lag and dead time come from when its step response last rises through 28 and 63 %.
    The gains are then halved until the peak sensitivity there is under 2.
    """
    middle = model.frozen(np.zeros(model.np))
    decoupler = np.linalg.pinv(np.asarray(lpv.frequency_response(middle, (), 0.0))[0, 0].real)
    idle = middle.simulate(np.zeros((HOLD, model.nu)))
    gains = []
    integral_gains = []
    for output, inputs in enumerate(decoupler.T):
        response = (middle.simulate(np.tile(inputs, (HOLD, 1))) - idle)[:, output]
        early, late = (1 + np.flatnonzero(np.r_[True, response < x]).max() for x in (0.283, 0.632))
        lag = max(1.5 * (late - early), 0.5)
        dead_time = max(late - lag, 1.0)
        gains.append(lag / (2 * dead_time))
        integral_gains.append(gains[-1] / min(lag, 8 * dead_time))
    tuned = PI(decoupler, np.array(gains), np.array(integral_gains))
    for _ in range(12):
        if is_robust(middle, tuned):
            break
        tuned = PI(decoupler, tuned.gain / 2, tuned.integral_gain / 2)
    return tuned


def is_robust(model: lpv.LPVSS, pi: PI) -> bool:
    """y is measured before the new input acts, so D is a sample late."""
    frozen = lpv.export.to_statespace(model)
    late = control.ss(np.zeros((model.nu,) * 2), np.eye(model.nu), frozen.D, 0, True)
    plant = control.ss(frozen.A, frozen.B, frozen.C, 0, True) + late
    C = pi.decoupler * pi.integral_gain
    law = control.ss(np.eye(model.ny), np.eye(model.ny), C, C + pi.decoupler * pi.gain, True)
    sensitivity = control.feedback(control.ss([], [], [], np.eye(model.ny), True), plant * law)
    gains = sensitivity(np.exp(1j * np.geomspace(1e-4, np.pi, 400)), squeeze=False)
    return abs(sensitivity.poles()).max() < 1 and np.linalg.norm(gains, 2, axis=(0, 1)).max() < 2


def loses_its_gain(true: lpv.LPVSS) -> bool:
    """Whether the determinant of the steady-state gain changes its sign within the box."""
    if true.nu != true.ny:
        return False
    grid = itertools.product(np.linspace(-1, 1, 41), repeat=true.np)
    mu = np.array([(1, *p) for p in grid])
    A, B, C, D = (np.tensordot(mu, np.asarray(M), 1) for M in (true.A, true.B, true.C, true.D))
    determinants = np.linalg.det(C @ np.linalg.solve(np.eye(true.nx) - A, B) + D)
    return determinants.min() < 0 < determinants.max()


@eqx.filter_jit
def closed_loop(
    true: lpv.LPVSS,
    controller: lpv.Controller | PI,
    reference: jax.Array,
    p: jax.Array,
    load: jax.Array,
) -> jax.Array:
    if isinstance(controller, lpv.Controller):
        return controller.simulate(true, reference, p, load=load).y

    def advance(carry: tuple, now: tuple) -> tuple[tuple, jax.Array]:
        plant, integral, u = carry
        wanted, scheduling, added = now
        _, y = true.step(plant, u, scheduling)
        integral += controller.integral_gain * (wanted - y)
        u = controller.decoupler @ (controller.gain * (wanted - y) + integral) + added
        return (true.step(plant, u, scheduling)[0], integral, u), y

    start = true.reset("rest"), jnp.zeros(true.ny), jnp.zeros(true.nu)
    return jax.lax.scan(advance, start, (reference, p, load))[1]


def tried(true: lpv.LPVSS, controller: lpv.Controller | PI, seed: list[int]) -> Outcome:
    """It works if it settles after each step, and forgets a load while p jumps at every sample."""
    rng = np.random.default_rng(seed)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=true.np)))
    reference = np.outer([0, 1, 1], rng.choice([-1.0, 1.0], true.ny)).repeat(HOLD, axis=0)
    load = np.outer([0, 0, 1], rng.choice([-1.0, 1.0], true.nu)).repeat(HOLD, axis=0)
    errors = []
    for p in [*corners, np.zeros(true.np)]:
        y = closed_loop(true, controller, reference, np.tile(p, (3 * HOLD, 1)), load)
        errors.append(abs(y - reference).sum(axis=1).reshape(3, HOLD))
    steps = np.array(errors)[:, 1:]
    settles = (steps[..., -HOLD // 10 :].max(axis=2) < 0.02 * steps.max(axis=2)).all()

    p = corners[rng.integers(len(corners), size=3 * HOLD)]
    pulse = load[::-1]
    first, second = (closed_loop(true, controller, 0 * reference, p, k * pulse) for k in (0, 1))
    apart = np.linalg.norm(first - second, axis=1)
    forgets = apart[-HOLD // 10 :].max() < 1e-3 * apart[:HOLD].max()
    return Outcome(bool(settles and forgets), *steps.sum(axis=2).mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lpv.LPVWarning)
    np.seterr(all="ignore")  # a PI may diverge
    print(machine())
    counts: collections.Counter[str] = collections.Counter()
    ratios = []
    peaks = []
    for index in range(arguments.systems):
        if index % 10 == 9:
            jax.clear_caches()
        true, fit = drawn(arguments.seed, index)
        try:
            controller = lpv.design_controller(fit, low=-np.ones(true.np), high=np.ones(true.np))
        except lpv.FitError as error:
            cause = "no gain" if "steady-state" in str(error) else "no solution"
            truth = "does" if loses_its_gain(true) else "does not"
            counts[f"refused, {cause}; the true gain {truth} pass through zero"] += 1
            continue
        seed = [arguments.seed, index, 1]
        ours = tried(true, controller, seed)
        theirs = tried(true, simc(fit.model), seed)
        counts[f"designed; it works: {ours.works}; the PI works: {theirs.works}"] += 1
        peaks.append(controller.certificate.peak_sensitivity)
        if ours.works and theirs.works:
            ratios.append(np.divide(ours[1:], theirs[1:]))
        print(index, *np.round([*ours, *theirs, peaks[-1]], 2), flush=True)
    for label, count in sorted(counts.items()):
        print(f"{count:4}  {label}")
    print(f"Peak sensitivity under 2: {np.sum(np.less(peaks, 2))}; the largest: {max(peaks):.2f}")
    for name, own in zip(("reference", "load"), np.transpose(ratios), strict=True):
        mean = np.exp(np.log(own).mean())
        print(f"After a {name} step: {mean:.2f} of the PI's error; less on {np.sum(own < 1)}")


if __name__ == "__main__":
    main()
