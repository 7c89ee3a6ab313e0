"""Excitation signals within [−1, 1], and simulated experiments. All work under `jit` and `vmap`."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lpvjax.core.annotations import Scalar
from lpvjax.core.checks import as_count, as_real, is_traced
from lpvjax.core.errors import DataError
from lpvjax.data.record import Data

Excitation = Callable[[Array, int, int], Float[Array, "time channel"]]


def white(key: Array, samples: int, channels: int) -> Float[Array, "{samples} {channels}"]:
    """Independent samples, uniform on [−1, 1].

    Args:
        key: a JAX random key.
        samples: the length.
        channels: the number of independent signals.

    Returns:
        The signals, (samples, channels).

    Example:
        >>> import jax
        >>> lpv.studies.white(jax.random.key(0), 100, 2).shape
        (100, 2)
    """
    return jax.random.uniform(key, (samples, channels), minval=-1.0, maxval=1.0)


def binary(
    key: Array, samples: int, channels: int, *, hold: int = 1
) -> Float[Array, "{samples} {channels}"]:
    """±1, drawn anew every `hold` samples.

    Args:
        key: a JAX random key.
        samples: the length.
        channels: the number of independent signals.
        hold: how many samples each draw lasts.

    Returns:
        The signals, (samples, channels).

    Raises:
        DataError: if `hold` is below 1.

    Example:
        >>> import jax
        >>> np.unique(lpv.studies.binary(jax.random.key(0), 100, 2, hold=5))
        array([-1.,  1.])
    """
    draws = -(-samples // as_count("hold", hold, least=1))
    return jnp.repeat(jax.random.rademacher(key, (draws, channels), dtype=float), hold, axis=0)[
        :samples
    ]


def multisine(
    key: Array, samples: int, channels: int, *, band: tuple[float, float] = (0.0, 0.5)
) -> Float[Array, "{samples} {channels}"]:
    """One period of equal sines with random phases, over `band` in cycles a sample.

    Args:
        key: a JAX random key.
        samples: the length.
        channels: the number of independent signals.
        band: the lowest and the highest frequency.

    Returns:
        The signals, (samples, channels), each with a peak of 1.

    Raises:
        DataError: if the band holds no frequency of this period.

    Example:
        >>> import jax
        >>> u = lpv.studies.multisine(jax.random.key(0), 100, 1, band=(0.02, 0.04))
        >>> np.flatnonzero(abs(np.fft.rfft(u[:, 0])) > 1e-6)
        array([2, 3, 4])
    """
    lines = [k for k in range(1, (samples + 1) // 2) if band[0] <= k / samples <= band[1]]
    if not lines:
        raise DataError(f"The band {band} holds no frequency of a period of {samples} samples.")
    phases = jax.random.uniform(key, (len(lines), channels), maxval=2 * jnp.pi)
    spectrum = jnp.zeros((samples // 2 + 1, channels), dtype=complex)
    signal = jnp.fft.irfft(spectrum.at[jnp.array(lines)].set(jnp.exp(1j * phases)), samples, axis=0)
    return signal / jnp.abs(signal).max(axis=0, keepdims=True)


def experiment(
    system: Any,
    key: Array | int,
    *,
    samples: int = 1000,
    snr_db: Scalar = 20.0,
    u: Excitation = white,
    p: Excitation = white,
) -> Data:
    """A record of the system from rest, with its noise scaled to a signal-to-noise ratio.

    Args:
        system: a model of any kind.
        key: a JAX random key, or a seed.
        samples: the length.
        snr_db: the variance of the noise-free output over that of the noise model's output, each
            summed over the outputs, in dB. It may be infinite.
        u: makes the inputs, as `u(key, samples, channels)`.
        p: likewise the scheduling signals.

    Returns:
        The record, with the system's names and sample time.

    Raises:
        DataError: if `samples` is below 2, or `snr_db` is NaN or −∞.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> lpv.studies.experiment(true, 0, snr_db=20).y.shape
        (1000, 2)
    """
    samples = as_count("samples", samples, least=2)
    snr_db = as_real("snr_db", snr_db)
    if not is_traced(snr_db) and not snr_db > -jnp.inf:
        raise DataError(f"snr_db must be a number or infinity, not {snr_db}.")
    key = jax.random.key(key) if isinstance(key, numbers.Integral) else key
    u_key, p_key, noise_key = jax.random.split(key, 3)
    inputs = u(u_key, samples, system.nu)
    scheduling = p(p_key, samples, system.np)
    clean = system.simulate(inputs, scheduling)
    noise = system.simulate(inputs, scheduling, key=noise_key) - clean
    gain = jnp.sqrt(clean.var(axis=0).sum() / noise.var(axis=0).sum()) * 10 ** (-snr_db / 20)
    return Data(u=inputs, p=scheduling, y=clean + gain * noise, **system.labels)
