"""One run of the paper's study by regularised least squares, in straightforward NumPy.

It takes the same steps as lpvjax, with the same damping and the same stopping rule.
"""

import numpy as np

from lpvjax.studies.paper import COLUMNS, ROWS

NB = 4
NC = 2
LETTERS = 3


def regressors(mu: np.ndarray, signal: np.ndarray, lags: range) -> np.ndarray:
    block = signal
    blocks = []
    for lag in range(lags.stop):
        block = np.einsum("ti,tj->tij", mu, block).reshape(len(mu), -1)
        blocks += [block] if lag in lags else []
        block = np.vstack([np.zeros_like(block[:1]), block[:-1]])
    return np.hstack(blocks)


def run_model(
    model: list,
    mu: np.ndarray,
    u: np.ndarray,
    e: np.ndarray | None = None,
    y: np.ndarray | None = None,
) -> np.ndarray:
    A, B, C, D, K = (np.tensordot(mu, M, 1) for M in model)
    x = np.zeros(2)
    outputs = np.zeros((len(u), 2))
    for t in range(len(u)):
        outputs[t] = C[t] @ x + D[t] @ u[t]
        x = A[t] @ x + B[t] @ u[t]
        if e is not None:
            outputs[t] += e[t]
            x += K[t] @ e[t]
        elif y is not None:
            x += K[t] @ (y[t] - outputs[t])
    return outputs


def fit_max(
    mu: np.ndarray, u: np.ndarray, y: np.ndarray, ridges: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    process = regressors(mu, u, range(NB + 1))[NB:]
    products = regressors(mu, np.ones((len(mu), 1)), range(1, NC + 1))
    size = process.shape[1]
    penalty = np.repeat(ridges, [size, 2 * products.shape[1]])

    def evaluate(weights: np.ndarray) -> tuple[np.ndarray, float]:
        noise = weights[size:].reshape(-1, 2, 2)
        first, second = (
            np.einsum("tw,wey->tye", products[:, w], noise[w]) for w in (slice(9), slice(9, None))
        )
        errors = np.vstack([np.zeros((NB, 2)), y[NB:] - process @ weights[:size]])
        for t in range(NB, len(y)):
            errors[t] -= first[t] @ errors[t - 1] + second[t] @ errors[t - 2]
        return errors, np.sum(errors**2) + penalty @ np.sum(weights**2, axis=1)

    def regress(errors: np.ndarray) -> np.ndarray:
        both = np.hstack([process, regressors(mu, errors, range(1, NC + 1))[NB:]])
        return np.linalg.solve(both.T @ both + np.diag(penalty), both.T @ y[NB:])

    weights = regress(np.zeros_like(y))
    length = 1.0
    errors, cost = evaluate(weights)
    for _ in range(50):
        trial = weights + length * (regress(errors) - weights)
        trial_errors, trial_cost = evaluate(trial)
        gain = y[NB:].size * np.log(cost / trial_cost) / 2
        if gain > 0:
            weights = trial
            errors = trial_errors
            cost = trial_cost
        if abs(gain) < 0.01 or (gain <= 0 and length < 0.3):
            break
        length /= 1 if gain > 0 else 2
    return weights[:size].reshape(-1, 2, 2).mT, weights[size:].reshape(-1, 2, 2).mT


def ho_kalman(process: np.ndarray, noise: np.ndarray) -> list[np.ndarray]:
    def entry(word: tuple[int, ...], output: int, channel: int) -> float:
        index = (LETTERS ** len(word) - LETTERS) // (LETTERS - 1) + np.ravel_multi_index(
            word, [LETTERS] * len(word)
        )
        return (
            process[index, output, channel]
            if channel < 2
            else noise[index - LETTERS, output, channel - 2]
        )

    def hankel(rows: tuple, columns: tuple, middle: tuple = ()) -> np.ndarray:
        return np.array(
            [
                [entry((c, *left, *middle, *right, b), out, i) for right, b, i in columns]
                for out, c, left in rows
            ]
        )

    U, s, Vt = np.linalg.svd(hankel(ROWS, COLUMNS))
    left = (U[:, :2] / np.sqrt(s[:2])).T
    right = Vt[:2].T / np.sqrt(s[:2])
    letters = range(LETTERS)
    A = np.array([left @ hankel(ROWS, COLUMNS, (k,)) @ right for k in letters])
    gains = np.array([left @ hankel(ROWS, tuple(((), k, i) for i in range(4))) for k in letters])
    C = np.array([hankel(((0, k, ()), (1, k, ())), COLUMNS) @ right for k in letters])
    return [A, gains[..., :2], C, process[:LETTERS], gains[..., 2:]]


def one_run(
    true: list[np.ndarray],
    seed: int,
    snr_db: float,
    ridges: tuple[float, float],
    samples: int = 1000,
) -> tuple[float, float]:
    """The best fit rates in simulation and in prediction."""
    rng = np.random.default_rng(seed)

    def record() -> tuple[np.ndarray, ...]:
        u, p = rng.uniform(-1, 1, (2, samples, 2))
        mu = np.c_[np.ones(samples), p]
        clean = run_model(true, mu, u)
        noise = run_model(true, mu, 0 * u, e=rng.normal(size=(samples, 2)))
        return (
            mu,
            u,
            clean + noise * np.sqrt(clean.var(0).sum() / noise.var(0).sum()) * 10 ** (-snr_db / 20),
            clean,
        )

    def rate(y: np.ndarray, y_hat: np.ndarray) -> float:
        return 100 * max(
            0,
            1
            - np.linalg.norm(y - y_hat, axis=1).sum() / np.linalg.norm(y - y.mean(0), axis=1).sum(),
        )

    model = ho_kalman(*fit_max(*record()[:3], ridges))
    mu, u, y, clean = record()
    return rate(clean, run_model(model, mu, u)), rate(
        run_model(true, mu, u, y=y), run_model(model, mu, u, y=y)
    )
