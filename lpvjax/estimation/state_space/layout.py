"""The order of a state-space model's parameters in one vector."""

import math
from typing import Any, NamedTuple

import numpy as np

from lpvjax.data.checks import namespace
from lpvjax.models.filters import Matrices


class Layout(NamedTuple):
    """[A B b K] row by row, then [C D d] row by row, then each record's x(0).

    Within a row the terms of μ come first, so that a row multiplies μ ⊗ [x; u; 1; e].
    `pack` and `unpack` work on NumPy's arrays and on JAX's.
    """

    nx: int
    nu: int
    ny: int
    terms: int
    records: int

    @property
    def state_shape(self) -> tuple[int, int, int]:
        return self.nx, self.terms, self.nx + self.nu + 1 + self.ny

    @property
    def output_shape(self) -> tuple[int, int, int]:
        return self.ny, self.terms, self.nx + self.nu + 1

    @property
    def model_size(self) -> int:
        return math.prod(self.state_shape) + math.prod(self.output_shape)

    @property
    def size(self) -> int:
        return self.model_size + self.records * self.nx

    def pack(self, m: Matrices, x0: Any = None) -> Any:
        """The vector; or several, if the matrices have leading axes."""
        xp, batch = namespace(m, x0), m.A.shape[:-3]
        x0 = xp.zeros((*batch, self.records * self.nx), dtype=m.A.dtype) if x0 is None else x0
        rows = [xp.concat(row, axis=-1) for row in ([m.A, m.B, m.b, m.K], [m.C, m.D, m.d])]
        parts = [*(row.swapaxes(-3, -2) for row in rows), x0]
        return xp.concat([part.reshape(*batch, -1) for part in parts], axis=-1)

    def unpack(self, theta: Any) -> tuple[Matrices, Any]:
        cut, nx, one = math.prod(self.state_shape), self.nx, self.nx + self.nu
        state = theta[:cut].reshape(self.state_shape).transpose(1, 0, 2)
        output = theta[cut : self.model_size].reshape(self.output_shape).transpose(1, 0, 2)
        m = Matrices(
            A=state[..., :nx],
            B=state[..., nx:one],
            C=output[..., :nx],
            D=output[..., nx:one],
            K=state[..., one + 1 :],
            b=state[..., one : one + 1],
            d=output[..., one:],
        )
        return m, theta[self.model_size :].reshape(self.records, nx)

    @property
    def places(self) -> Matrices:
        """Where each entry of each matrix is in the vector."""
        return self.unpack(np.arange(self.size))[0]

    def gauge(self, theta: np.ndarray, *, shifts: bool) -> np.ndarray:
        """The unit directions in which θ moves, but the model does not, as the state basis changes.

        There is a row for each entry of T and of c in x → x + T x + c. Those of c, which need free
        offsets, are zero unless `shifts`.
        """
        nx, (m, x0) = self.nx, self.unpack(theta)
        changes = np.eye(nx * (nx + 1)).reshape(-1, 1, nx, nx + 1)
        T, c = changes[..., :nx], changes[..., nx:] * shifts
        moves = Matrices(
            A=T @ m.A - m.A @ T,
            B=T @ m.B,
            C=-m.C @ T,
            D=np.zeros((len(T), *m.D.shape)),
            K=T @ m.K,
            b=T @ m.b + np.eye(self.terms)[0, :, None, None] * c - m.A @ c,
            d=-m.C @ c,
        )
        rows = self.pack(moves, T @ x0[:, :, None] + c)
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100)
