"""The gradient of a loss on a run, beside that through a plain `lax.scan`. On a CPU or a GPU.

python benchmarks/gradients.py [--samples 1000 100000 1000000] [--orders 2 4 8 12]
"""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import machine, seconds
from kernels import plain_scan

import lpvjax as lpv
from lpvjax import studies
from lpvjax.models.lpvss import matrices
from lpvjax.models.scheduled import Network


def least(function: Callable, *arguments: object, repeats: int = 5) -> float:
    job = functools.partial(jax.jit(function), *arguments)
    return min(seconds(job) for _ in range(1 + repeats))


def signals(samples: int) -> list[jax.Array]:
    return jax.device_put(list(np.random.default_rng(0).uniform(-1, 1, (3, samples, 2))))


def loss(model: lpv.LPVSS, u: jax.Array, p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((model.predict(u, p, y) - y) ** 2)


def plain_loss(model: lpv.LPVSS, u: jax.Array, p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((plain_scan(matrices(model), jnp.zeros(model.nx), u, p, y) - y) ** 2)


def filter_loss(tracker: lpv.Tracker, u: jax.Array, p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((tracker.run(lpv.Data(u=u, p=p, y=y)).y_hat - y) ** 2)


def against_a_plain_scan(lengths: list[int], orders: list[int]) -> None:
    print("| nx | Samples | Runs | Times as fast as a plain scan | Bytes a sample |")
    for nx in orders:
        model = studies.random_system(3, nx=nx, nu=2, ny=2, np=2)
        for samples in lengths:
            arguments = model, *signals(samples)
            ours = least(jax.grad(loss), *arguments)
            plain = least(jax.grad(plain_loss), *arguments, repeats=1 if samples > 10**5 else 3)
            memory = jax.jit(jax.grad(loss)).lower(*arguments).compile().memory_analysis()
            runs = ours / least(loss, *arguments)
            size = memory.temp_size_in_bytes / samples
            print(
                f"| {nx} | {samples} | {runs:.1f} | {plain / ours:.0f} | {size:.0f} |", flush=True
            )


def other_kinds(samples: int = 100_000) -> None:
    """By the parameters and by all the signals."""
    model = studies.random_system(3, nx=4, nu=2, ny=2, np=2)
    rng = np.random.default_rng(0)
    sizes = {"hidden_weight": (8, 6), "hidden_bias": 8, "output_weight": (1, 8), "output_bias": 1}
    own = Network(**{name: 0.3 * rng.normal(size=size) for name, size in sizes.items()})
    u, p, y = signals(samples)
    kinds = {
        "LPVSS": (model, p),
        "with dead time and a filter": (
            model.replace(input_delay=(20, 3), error_filter=np.full((6, 2, 2), 0.05)),
            p,
        ),
        "with a basis": (
            model.replace(basis=lpv.Polynomial(2), p_range=None, p_names="p"),
            p[:, :1],
        ),
        "LPVIO": (lpv.LPVIO(b=np.full((3, 3, 2, 2), 0.1), f=np.full((3, 2, 2, 2), 0.03)), p),
        "LPVMAX": (model.to_max(nb=2, nc=2), p),
        "a learned schedule": (lpv.SelfScheduled(model, own, measured=1), p[:, :1]),
    }
    print("| Model | Runs |")
    for name, (kind, scheduling) in kinds.items():
        arguments = kind, u, scheduling, y
        runs = least(jax.grad(loss, range(4)), *arguments) / least(loss, *arguments)
        print(f"| {name} | {runs:.1f} |", flush=True)
    tracker = lpv.kalman(model, studies.experiment(model, 0, snr_db=20), robust=False)
    arguments = tracker, *signals(samples // 10)
    runs = least(jax.grad(filter_loss, (1, 2, 3)), *arguments) / least(filter_loss, *arguments)
    print(f"| a Kalman filter, by its signals | {runs:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="+", default=[10**3, 10**5, 10**6])
    parser.add_argument("--orders", type=int, nargs="*", default=[2, 4, 8, 12])
    arguments = parser.parse_args()
    print(machine())
    against_a_plain_scan(arguments.samples, arguments.orders)
    other_kinds()


if __name__ == "__main__":
    main()
