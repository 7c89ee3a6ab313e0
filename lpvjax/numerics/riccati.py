"""The gain at which a Kalman filter settles."""

import numpy as np
import scipy.linalg
from jaxtyping import Float


def steady_gain(
    A: Float[np.ndarray, "nx nx"], C: Float[np.ndarray, "ny nx"], ratio: float
) -> Float[np.ndarray, "nx ny"]:
    """If the noise on each state has `ratio` times the variance of that on each output.

    It is zero if an unstable pole does not show in the outputs.
    """
    eye = np.eye(len(C))
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, ratio * np.eye(len(A)), eye)
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros(C.T.shape)
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + eye)
