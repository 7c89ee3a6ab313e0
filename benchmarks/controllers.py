"""`design_controller` for identified random systems, in closed loop on the true ones.

python benchmarks/controllers.py [--systems 100] [--seed 0]
"""

import argparse
import collections
import itertools
import re
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import machine

import lpvjax as lpv
from lpvjax import studies

SIZES = [(1, 1, 1), (1, 2, 1), (2, 1, 1), (2, 1, 2), (2, 2, 2)]  # nu, np, ny
POLES = [(0.4, 0.8), (0.85, 0.95)]
ASKED = 40  # samples
SPARE = 1.5  # times the fastest settling time, if that asked for is refused
HOLD = 3  # settling times between two jumps of p and the reference
JUMPS = 8


class Outcome(NamedTuple):
    works: bool
    in_time: float  # the share of the jumps after which y is within 2 % in one settling time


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


def designed(fit: lpv.Identification) -> tuple[str, lpv.Controller | None]:
    ones = np.ones(fit.model.np)
    try:
        return "as asked", lpv.design_controller(fit, settling_time=ASKED, low=-ones, high=ones)
    except lpv.FitError as error:
        if not (fastest := re.search(r"that can is (\S+)", str(error))):
            return "no gain" if "steady-state" in str(error) else "no solution", None
    time = SPARE * float(fastest[1])
    return "slower", lpv.design_controller(fit, settling_time=time, low=-ones, high=ones)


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
    true: lpv.LPVSS, controller: lpv.Controller, x0: jax.Array, reference: jax.Array, p: jax.Array
) -> jax.Array:
    def advance(carry: tuple, now: tuple) -> tuple[tuple, jax.Array]:
        plant, state, u = carry
        _, y = true.step(plant, u, now[1])
        state, u = controller.step(state, *now, y)
        return (true.step(plant, u, now[1])[0], state, u), y

    start = true.reset(x0), controller.reset(), jnp.zeros(true.nu)
    return jax.lax.scan(advance, start, (reference, p))[1]


def tried(true: lpv.LPVSS, controller: lpv.Controller, rng: np.random.Generator) -> Outcome:
    """It works if it settles after every jump, and forgets x0 while p jumps at every sample."""
    settling = int(np.ceil(controller.certificate.settling_time))
    hold = HOLD * settling
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=true.np)))
    moves = np.cumsum(rng.integers(1, len(corners), JUMPS))
    p = np.repeat(corners[moves % len(corners)], hold, axis=0)
    reference = np.repeat(rng.normal(size=(JUMPS, true.ny)), hold, axis=0)
    x0 = rng.normal(size=(2, true.nx))
    y = closed_loop(true, controller, x0[0], reference, p)
    errors = np.linalg.norm(y - reference, axis=1).reshape(JUMPS, hold)
    band = 0.02 * errors[:, : settling // 2].max(axis=1)
    settles = (errors[:, -settling // 2 :].max(axis=1) < band).all()
    in_time = np.mean(errors[:, settling:].max(axis=1) < band)

    p = corners[rng.integers(len(corners), size=len(p))]
    first, second = (closed_loop(true, controller, x, 0 * reference, p) for x in x0)
    apart = np.linalg.norm(first - second, axis=1)
    forgets = apart[-settling:].max() < 1e-6 * apart[:settling].max()
    return Outcome(bool(settles and forgets), float(in_time))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lpv.LPVWarning)
    print(machine())
    counts: collections.Counter[str] = collections.Counter()
    in_time = []
    for index in range(arguments.systems):
        true, fit = drawn(arguments.seed, index)
        with warnings.catch_warnings(record=True, action="always") as doubts:
            label, controller = designed(fit)
        if controller is not None:
            outcome = tried(true, controller, np.random.default_rng([arguments.seed, index, 1]))
            label += ", with a warning" * any("The loop" in str(doubt.message) for doubt in doubts)
            label += ": works" if outcome.works else ": fails"
            in_time.append(outcome.in_time)
        label += ", and the true gain passes through zero" * bool(loses_its_gain(true))
        counts[label] += 1
        print(index, label, flush=True)
        if index % 10 == 9:
            jax.clear_caches()
    for label, count in sorted(counts.items()):
        print(f"{count:4}  {label}")
    print(f"Within 2 % in one settling time after {100 * np.mean(in_time):.0f} % of the jumps")


if __name__ == "__main__":
    main()
