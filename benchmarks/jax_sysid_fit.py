"""Fit one record with jax-sysid and print the seconds of each fit. Run by `peer.py`.

This runs in jax-sysid's own environment: python jax_sysid_fit.py CASE.npz REPEATS
"""

import contextlib
import io
import sys
import time

import numpy as np
from jax_sysid.models import qLPVModel


def fit(u: np.ndarray, p: np.ndarray, y: np.ndarray, nx: int, cuts: list[int]) -> None:
    u, p, y = ((signal - signal.mean(axis=0)) / signal.std(axis=0) for signal in (u, p, y))
    inputs = np.c_[u, p]
    nu = u.shape[1]
    model = qLPVModel(
        nx, y.shape[1], inputs.shape[1], p.shape[1], lambda x, u, _: u[nu:], [], feedthrough=True
    )
    model.loss(rho_x0=1e-8, rho_th=1e-7)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    records = (np.split(signal, cuts) if len(cuts) else signal for signal in (y, inputs))
    model.fit(*records, LTI_training=True)


if __name__ == "__main__":
    case = np.load(sys.argv[1])
    runs = [case[name][None] if "starts" in case else case[name] for name in "upy"]
    cuts = case["starts"][1:] if "starts" in case else []
    for repeat in range(int(sys.argv[2])):
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            fit(*(signal[repeat % len(signal)] for signal in runs), int(case["nx"]), cuts)
        print(time.perf_counter() - start)
