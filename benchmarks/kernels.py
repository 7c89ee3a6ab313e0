"""The inner loops against plain JAX, in both forms of the recursion. It runs on a CPU or a GPU.

python benchmarks/kernels.py
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from common import machine, medians

import lpvjax as lpv
from lpvjax import studies
from lpvjax.estimation.pem.losses import Weights
from lpvjax.estimation.pem.panels import normal_equations_in_panels
from lpvjax.estimation.pem.sensitivity import normal_equations, trajectory
from lpvjax.models.linear import LinearPredictor
from lpvjax.models.lpvss import matrices
from lpvjax.numerics.compiled import compiled
from lpvjax.records.chunks import Chunks, make_chunks

FORMS = {"sequential": False, "parallel": True}
SYSTEM = studies.random_system(0, nx=4, nu=2, ny=3, np=3)


@jax.jit
def plain_scan(
    m: tuple, x0: jax.Array, u: jax.Array, p: jax.Array, y: jax.Array | None = None
) -> jax.Array:
    def step(x: jax.Array, sample: tuple) -> tuple[jax.Array, jax.Array]:
        u, p, y = sample
        A, B, C, D, K, b, d = (M[0] + jnp.tensordot(p, M[1:], 1) for M in m)
        output = C @ x + D @ u + d[:, 0]
        x_next = A @ x + B @ u + b[:, 0]
        return x_next if y is None else x_next + K @ (y - output), output

    return jax.lax.scan(step, x0, (u, p, y))[1]


def report(title: str, times: dict[str, float], *references: str) -> None:
    print(title)
    for name, time in times.items():
        ratios = "".join(
            f"  {times[other] / time:6.2f} × as fast as {other}" for other in references
        )
        print(f"  {name:12}{1e3 * time:9.2f} ms{ratios * (name not in references)}")


def normal_equations_benchmark() -> None:
    data = studies.experiment(SYSTEM, 0, samples=5000)
    predictor = SYSTEM._predictor
    x0 = jnp.zeros((1, 4))
    theta = jnp.append(predictor.theta, x0)

    def errors(theta: jax.Array) -> jax.Array:
        m = predictor.at(theta[:-4]).matrices
        return (data.y - plain_scan(m, theta[-4:], data.u, data.p, data.y)).ravel()

    @jax.jit
    def by_jacfwd(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        J = jax.jacfwd(errors)(theta)
        return J.T @ J, errors(theta) @ J

    @compiled
    def in_chunks(predictor: LinearPredictor, x0: jax.Array, chunks: Chunks, sketch: bool) -> tuple:
        run = trajectory(predictor, x0, chunks)
        arguments = predictor, run, chunks, Weights(jnp.eye(3)), 1
        if chunks.parallel:
            return normal_equations(*arguments)
        return normal_equations_in_panels(*arguments, sketch or None)

    J = np.random.default_rng(0).normal(size=(data.y.size, len(theta)))
    jobs = {"jacfwd": lambda: by_jacfwd(theta), "BLAS": lambda: J.T @ J}
    for name, parallel in FORMS.items():
        chunks = make_chunks(data.u, data.p, data.y, [len(data)], parallel=parallel, spare=True)
        jobs[name] = functools.partial(in_chunks, predictor, x0, chunks, False)
        if not parallel:
            jobs["sketched"] = functools.partial(in_chunks, predictor, x0, chunks, True)
    report(f"JᵀJ and Jᵀε, N = 5000, {len(theta)} parameters", medians(jobs), "jacfwd", "BLAS")


def filter_benchmark() -> None:
    data = studies.experiment(SYSTEM, 0, samples=100_000)
    u, p, y = jax.device_put((data.u, data.p, data.y))
    for method, signals in ((SYSTEM.simulate, (u, p)), (SYSTEM.predict, (u, p, y))):
        jobs = {
            "plain scan": functools.partial(plain_scan, matrices(SYSTEM), jnp.zeros(4), *signals)
        }
        jobs |= {
            name: functools.partial(method, *signals, parallel=form) for name, form in FORMS.items()
        }
        report(f"{method.__name__}, N = 100,000", medians(jobs), "plain scan")


def identify_benchmark() -> None:
    data = studies.experiment(SYSTEM, 0, samples=5000)
    jobs = {
        name: functools.partial(lpv.identify, data, 4, parallel=form)
        for name, form in FORMS.items()
    }
    report("identify, N = 5000", medians(jobs, repeats=1), "sequential")


if __name__ == "__main__":
    print(machine())
    normal_equations_benchmark()
    filter_benchmark()
    identify_benchmark()
