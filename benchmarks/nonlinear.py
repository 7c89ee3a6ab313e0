"""Free-run error of `fit_self_scheduled`, with no option, on generated nonlinear plants.

    python benchmarks/nonlinear.py [--seeds N] [PLANT ...]

Errors are in percent of the test output's deviation. The test record is free of noise, while the
expected error includes the noise of the training records.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import signal

import lpvjax as lpv

HEAD = 20  # the test samples that give the initial state; they are not scored

Rng = np.random.Generator
Case = tuple[list[lpv.Data], lpv.Data]


def case(
    plant: Callable, inputs: list[np.ndarray], noise: float, rng: Rng, settling: int = 100
) -> Case:
    """The last input is the test's, whose output is free of noise. No record begins at rest."""
    outputs = [plant(u)[settling:] for u in inputs]
    deviation = noise * np.concat(outputs).std()
    noisy = [y + deviation * rng.normal(size=y.shape) for y in outputs[:-1]] + outputs[-1:]
    *training, test = (lpv.Data(u=u[settling:], y=y) for u, y in zip(inputs, noisy, strict=True))
    return training, test


def steps(rng: Rng, samples: int, hold: int, low: float = -1.0, high: float = 1.0) -> np.ndarray:
    return np.repeat(rng.uniform(low, high, samples // hold), hold)


def coloured(rng: Rng, samples: int, band: float) -> np.ndarray:
    u = signal.lfilter(*signal.butter(6, band), rng.normal(size=samples))
    return u / u.std()


def diode_between_filters(rng: Rng) -> Case:
    """Wiener-Hammerstein: two third-order filters, the second with a notch."""

    def plant(u: np.ndarray) -> np.ndarray:
        v = signal.lfilter(*signal.cheby1(3, 0.5, 0.17), u)
        return signal.lfilter(*signal.cheby2(3, 40, 0.2), v - 0.08 * np.logaddexp(0, 8 * v - 3))

    return case(plant, [coloured(rng, n, 0.4) for n in (100_100, 20_100)], 0.001, rng)


def saturation_between_filters(rng: Rng) -> Case:
    """Wiener-Hammerstein: a resonance, a hard limit and a lag."""

    def plant(u: np.ndarray) -> np.ndarray:
        v = signal.lfilter([0, 0.1, 0.05], [1, -1.6, 0.8], u)
        return signal.lfilter(*signal.butter(2, 0.1), v.clip(-0.8, 1.2))

    return case(plant, [coloured(rng, n, 0.5) for n in (20_100, 5100)], 0.01, rng)


def rectified_drive(rng: Rng) -> Case:
    """Two short records of a lag and a resonance, whose sensor is blind to the sign."""

    def plant(u: np.ndarray) -> np.ndarray:
        a = np.convolve([1, -0.8], [1, -1.45, 0.8])
        return abs(signal.lfilter([0, 0, a.sum()], a, u))

    inputs = [
        steps(rng, 500, 5, -1.5, 2.5),
        steps(rng, 500, 5, -1, 3),
        steps(rng, 1100, 5, -1.5, 3),
    ]
    return case(plant, inputs, 0.05, rng)


def dead_zone(rng: Rng) -> Case:
    """Hammerstein, from one short record."""

    def plant(u: np.ndarray) -> np.ndarray:
        return signal.lfilter([0, 0.2, 0.1], [1, -1.3, 0.55], u - u.clip(-0.3, 0.3))

    return case(plant, [steps(rng, n, 4) for n in (400, 1100)], 0.05, rng)


def overflowing_tanks(rng: Rng) -> Case:
    """Two tanks in a row, each with a square-root outflow and a brim."""

    def plant(u: np.ndarray) -> np.ndarray:
        upper = 4.0
        lower = 4.0
        y = []
        for flow in u:
            y.append(lower)
            lower = np.clip(lower + 0.2 * (upper**0.5 - lower**0.5), 0, 8)
            upper = np.clip(upper + 0.2 * (flow - upper**0.5), 0, 10)
        return np.array(y)

    return case(plant, [(2.2 + 0.9 * coloured(rng, 1100, 0.03)).clip(0) for _ in "12"], 0.02, rng)


def pendulum(rng: Rng) -> Case:
    def plant(u: np.ndarray) -> np.ndarray:
        angle = 0.0
        speed = 0.0
        y = []
        for torque in u:
            y.append(angle)
            speed += 0.2 * (torque - np.sin(angle) - 0.5 * speed)
            angle += 0.2 * speed
        return np.array(y)

    return case(plant, [steps(rng, 2100, 10, -0.9, 0.9) for _ in "12"], 0.03, rng)


def linear(rng: Rng) -> Case:
    """There is no schedule to find."""

    def plant(u: np.ndarray) -> np.ndarray:
        return signal.lfilter([0, 0.2, 0.1], np.convolve([1, -0.7], [1, -1.2, 0.6]), u)

    return case(plant, [steps(rng, n, 2) for n in (600, 1100)], 0.1, rng)


PLANTS = [
    diode_between_filters,
    saturation_between_filters,
    rectified_drive,
    dead_zone,
    overflowing_tanks,
    pendulum,
    linear,
]


def main() -> None:
    plants = {plant.__name__: plant for plant in PLANTS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PLANT", help=", ".join(plants))
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lpv.LPVWarning)
    print(f"{'plant':28} seed  samples  linear  expected    test  CPU (s)  size")
    for name in options.names or plants:
        for seed in range(options.seeds):
            training, test = plants[name](np.random.default_rng(seed))
            began = time.process_time()
            fit = lpv.fit_self_scheduled(training)
            seconds = time.process_time() - began
            y = fit.model.simulate(test.u, x0=fit.model.initial_state(test[:HEAD]))
            linear = next(score for size, score in fit.tried.items() if "linear" in size)
            fits = linear, fit.expected.fit[0], lpv.score(test.y[HEAD:], y[HEAD:]).fit[0]
            row = "{:6.1f}  {:8.2f}  {:6.2f}".format(*(100 - each for each in fits))
            samples = sum(map(len, training))
            size = next(iter(fit.tried))
            print(f"{name:28} {seed:4}  {samples:7}  {row}  {seconds:7.0f}  {size}", flush=True)


if __name__ == "__main__":
    main()
