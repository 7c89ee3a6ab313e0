"""Physical plants that no LPV model describes exactly, as stand-ins for measured records.

`draw(kind, seed)` gives a training and a test record of one plant. The test record is another
experiment: it starts elsewhere, is driven a little harder or softer, and its p takes another path.
"""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

import lpvjax as lpv

Generator = np.random.Generator
Signals = tuple[np.ndarray, np.ndarray, np.ndarray]  # u, p, y
Experiment = Callable[[int, float], Signals]  # of a length and a strength


def smooth(rng: Generator, n: int, time: float) -> np.ndarray:
    """Of unit variance, with this time constant in samples."""
    pole = np.exp(-1 / time)
    signal = lfilter([1], np.poly([pole, pole]), rng.normal(size=n + int(20 * time)))
    return (signal / signal.std())[-n:]


def steps(rng: Generator, n: int, hold: int) -> np.ndarray:
    return np.repeat(rng.uniform(-1, 1, n), rng.integers(1, 2 * hold, n))[:n]


def simulated(step: Callable[..., tuple], x: tuple, *signals: np.ndarray) -> np.ndarray:
    """The states of x⁺ = step(*x, *signals)."""
    states = [x]
    for sample in zip(*signals, strict=True):
        states.append(step(*states[-1], *sample))
    return np.array(states[:-1])


def cell(rng: Generator) -> Experiment:
    """One discharge, in which charge falls as the temperature rises: p follows one path."""
    fast = rng.uniform(5, 20)
    slow = rng.uniform(80, 300)
    cold = rng.uniform(0.2, 0.8)

    def experiment(n: int, strength: float) -> Signals:
        current = strength * (1 + steps(rng, n, 8) * (1.2 + 0.5 * smooth(rng, n, 150)))
        charge = 1 - 0.9 * current.cumsum() / current.sum()
        heat = lfilter([1 / 600], [1, 1 / 600 - 1], current**2) + rng.normal(0, 0.15)
        drop = np.exp(-cold * heat) * (1 + 2 * np.exp(-8 * charge)) * np.arcsinh(current)
        lagged = sum(lfilter([0, 1 / t], [1, 1 / t - 1], drop) for t in (fast, slow))
        voltage = 3.3 + 0.8 * charge - 0.3 * np.exp(-9 * charge) - 0.08 * drop - 0.05 * lagged
        return current, np.c_[charge, heat], voltage

    return experiment


def car(rng: Generator) -> Experiment:
    """A bicycle model whose tyres saturate, on a road with a changing bank."""
    front = rng.uniform(40, 60)
    rear = rng.uniform(60, 90)
    grip = rng.uniform(4, 9)

    def step(slip: float, yaw: float, steer: float, speed: float, bank: float) -> tuple:
        ahead = grip * np.tanh(front * (steer - (slip + 1.3 * yaw) / speed) / grip)
        behind = 1.2 * grip * np.tanh(rear * (1.4 * yaw - slip) / speed / (1.2 * grip))
        slip += 0.02 * (ahead + behind - speed * yaw + bank)
        return slip, yaw + 0.02 * (1.3 * ahead - 1.4 * behind) / 1.8

    def experiment(n: int, strength: float) -> Signals:
        speed = 20 + 9 * np.tanh(smooth(rng, n, 200))
        steer = strength * (smooth(rng, n, 15) + 0.3 * smooth(rng, n, 2)) * 0.5 / speed
        return steer, speed, simulated(step, (0, 0), steer, speed, 0.2 * smooth(rng, n, 100))

    return experiment


def drive(rng: Generator) -> Experiment:
    """A motor with dry friction and a current limit, whose inertia follows a measured load."""
    friction = rng.uniform(0.05, 0.25)
    limit = rng.uniform(0.6, 1.0)

    def step(speed: float, torque: float, demand: float, load: float) -> tuple:
        net = torque - 0.5 * speed - friction * np.tanh(8 * speed)
        return speed + 0.1 * net / (1 + load), torque + 0.3 * (min(demand, limit) - torque)

    def experiment(n: int, strength: float) -> Signals:
        demand = strength * steps(rng, n, 30)
        load = 1 + 0.9 * np.sin(smooth(rng, n, 150))
        return demand, load, simulated(step, (rng.normal(0, 0.5), 0), demand, load)[:, 0]

    return experiment


def room(rng: Generator) -> Experiment:
    """A short record of a heated room, with sun that is not measured. The wind hardly matters."""
    wall = rng.uniform(60, 200)
    sun = rng.uniform(0.02, 0.1)

    def step(air: float, mass: float, heat: float, outside: float, wind: float) -> tuple:
        leak = 0.02 * (1 + 0.1 * wind) * (outside - air)
        return air + 0.15 * (mass - air) + leak + heat, mass + 3 * (air - mass) / wall

    def experiment(n: int, strength: float) -> Signals:
        n = n // 4
        day = np.sin(2 * np.pi * np.arange(n) / 24)
        heat = 0.6 * strength * (day + steps(rng, n, 20) > 0) * (1 + 0.3 * steps(rng, n, 3))
        outside = 5 + 2 * day + 3 * smooth(rng, n, 20)
        wind = smooth(rng, n, 8)
        gains = heat + sun * day.clip(0) * np.exp(0.7 * smooth(rng, n, 12))
        air = simulated(step, tuple(rng.normal(19, 1, 2)), gains, outside, wind)[:, 0]
        return np.c_[heat, outside], wind, air

    return experiment


def tanks(rng: Generator) -> Experiment:
    """Two tanks in a row, of which the first overflows and the second drains through a valve."""
    rim = rng.uniform(1.5, 3)
    rate = rng.uniform(0.03, 0.1)

    def step(upper: float, lower: float, pump: float, valve: float) -> tuple:
        between = np.sqrt(upper)
        out = valve * np.sqrt(lower)
        upper = min(max(upper + rate * (pump - between), 0), rim)
        return upper, max(lower + rate * (between - out), 0)

    def experiment(n: int, strength: float) -> Signals:
        pump = 1 + 0.7 * strength * steps(rng, n, 40)
        valve = 1 + 0.35 * steps(rng, n, n // 10)
        return pump, valve, simulated(step, tuple(rng.uniform(0.5, 1.5, 2)), pump, valve)[:, 1]

    return experiment


def engine(rng: Generator) -> Experiment:
    """A curved map of three inputs, behind a short delay and a lag that falls with speed."""
    weights = rng.normal(0, 0.4, 3)
    delay = rng.integers(1, 5)

    def experiment(n: int, strength: float) -> Signals:
        u = strength * np.transpose([steps(rng, n, 25) for _ in weights])
        speed = np.tanh(smooth(rng, n, 40))
        level = np.roll(np.exp(u @ weights * (1 + 0.4 * speed) + 0.3 * speed**2), delay)
        y = simulated(lambda y, x, s: (y + (0.2 + 0.1 * s) * (x - y),), (1,), level, speed)
        return u, speed, y[:, 0]

    return experiment


def crane(rng: Generator) -> Experiment:
    """A lightly damped pendulum on a rope of changing length, with drag and gusts."""
    damping = rng.uniform(0.02, 0.06)

    def step(angle: float, rate: float, push: float, rope: float) -> tuple:
        rate += (push - 0.1 * np.sin(angle)) / rope - damping * rate * (1 + 3 * abs(rate))
        return angle + rate, rate

    def experiment(n: int, strength: float) -> Signals:
        push = 0.02 * strength * steps(rng, n, 4)
        rope = 1.5 + 0.5 * np.sin(smooth(rng, n, 200))
        gusts = 0.001 * smooth(rng, n, 5)
        return push, rope, simulated(step, (rng.normal(0, 0.2), 0), push + gusts, rope)[:, 0]

    return experiment


def process(rng: Generator) -> Experiment:
    """A valve that saturates and a sensor that drifts. Neither scheduling signal matters."""
    poles = rng.uniform([0.5, 0.8, 0.9], [0.8, 0.9, 0.97])
    drift = rng.uniform(0.1, 0.3)

    def experiment(n: int, strength: float) -> Signals:
        u = strength * steps(rng, n, 25)
        y = lfilter([0, np.prod(1 - poles)], np.poly(poles), np.tanh(1.3 * u))
        p = np.c_[smooth(rng, n, 300), smooth(rng, n, 30)]
        return u, p, y + drift * y.std() * smooth(rng, n, 300)

    return experiment


PLANTS = {f.__name__: f for f in (cell, car, drive, room, tanks, engine, crane, process)}


def draw(kind: str, seed: int) -> tuple[lpv.Data, lpv.Data]:
    """As in most logs, the sensors are far better than the model class, and their zeros wander."""
    rng = np.random.default_rng([list(PLANTS).index(kind), seed])
    experiment = PLANTS[kind](rng)
    samples = int(rng.integers(1500, 4000))
    noise = 10 ** rng.uniform(-3.5, -2)
    wander = rng.uniform(0.01, 0.06)
    records = [experiment(samples, strength) for strength in (1.0, rng.uniform(0.8, 1.25))]
    spread = records[0][2].std(axis=0)

    def logged(u: np.ndarray, p: np.ndarray, y: np.ndarray) -> lpv.Data:
        zero = np.transpose([smooth(rng, len(y), 60) for _ in np.atleast_1d(spread)])
        error = noise * rng.normal(size=y.shape) + wander * zero.reshape(y.shape)
        return lpv.Data(u=u, p=p, y=y + spread * error)

    return logged(*records[0]), logged(*records[1])
