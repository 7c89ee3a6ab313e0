"""Carry a state-space model between the user's units and scaled ones, exactly."""

from typing import NamedTuple

from lpvjax.data.checks import namespace
from lpvjax.data.scaling import Scale, basis_change, inverse
from lpvjax.models.linear import Matrices


class Frame(NamedTuple):
    """The scales of the three signals and of the state, whose centre is zero."""

    u: Scale
    p: Scale
    y: Scale
    x: Scale

    def scaled(self, m: Matrices) -> Matrices:
        """The model that acts on the scaled signals as `m` does on the raw ones."""
        xp, change = namespace(self, m), basis_change(self.p)
        A, B, C, D, K, b, d = (xp.tensordot(change, M, axes=(0, 0)) for M in m)
        constant_term = xp.eye(len(A))[0, :, None, None]
        d = d + D @ self.u.centre[:, None] - constant_term * self.y.centre[None, :, None]
        b = b + B @ self.u.centre[:, None]
        u, y, x = (scale.size[None, None, :] for scale in (self.u, self.y, self.x))
        return Matrices(
            A=A * x / x.mT,
            B=B * u / x.mT,
            C=C * x / y.mT,
            D=D * u / y.mT,
            K=K * y / x.mT,
            b=b / x.mT,
            d=d / y.mT,
        )

    def unscaled(self, m: Matrices) -> Matrices:
        return Frame(*map(inverse, self)).scaled(m)
