"""What a fit knows of its model beyond the parameters: its loss, and how far it can be trusted.

This is kept beside the model's tree of parameters, and is saved with it. A model that is made from
another, by `replace`, an optimizer or `jit`, has other parameters and so has none.
"""

from typing import TYPE_CHECKING, NamedTuple

from lpvjax.annotations import Loss
from lpvjax.data.coverage import Coverage
from lpvjax.data.error_level import ErrorLevel
from lpvjax.lazy import Once

if TYPE_CHECKING:
    from lpvjax.models.state_space import AbstractStateSpace


class Reliability(NamedTuple):
    """There is no `level` if the free run diverged on the training records."""

    coverage: Coverage
    level: ErrorLevel | None
    rivals: tuple["AbstractStateSpace", ...]  # other models that fit those records about as well
    is_white: bool  # whether the model leaves nothing but noise


class Restraint(NamedTuple):
    """The prior and the barrier of a state-space fit, as `Problem` takes them.

    If `samples` is not zero, the weights are for so many, and grow with the data.
    """

    ridge: float = 0.0
    pull: float = 0.0
    barrier: float = 0.0
    samples: int = 0


class Provenance(NamedTuple):
    """The reliability is found when it is first needed, since that can cost more than the fit."""

    loss: Loss
    coverage: Once[Coverage]  # that of the reliability, at no fit of a rival
    reliability: Once[Reliability]
    restraint: Restraint = Restraint()

    @classmethod
    def of(cls, loss: Loss, found: Reliability) -> "Provenance":
        return cls(loss, Once.of(found.coverage), Once.of(found))

    def without_records(self) -> "Provenance":
        return Provenance.of(self.loss, self.reliability())._replace(restraint=self.restraint)
