"""`reduce`: a model with fewer states, by balanced truncation over a box of p and a refit."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.analysis.balancing import balance, even_sizes
from lpvjax.analysis.flaws import examined
from lpvjax.analysis.lyapunov import radius
from lpvjax.analysis.response import points_of
from lpvjax.annotations import Loss
from lpvjax.data.checks import as_count, check_choice, is_tracing
from lpvjax.data.record import Data
from lpvjax.data.scaling import scale_of
from lpvjax.data.scores import Scores, score
from lpvjax.errors import DataError, warn
from lpvjax.estimation.pem.doubts import poor_fits
from lpvjax.estimation.reduction.bench import Bench, spread
from lpvjax.estimation.state_space.coordinates import transformed
from lpvjax.estimation.state_space.refine import refine
from lpvjax.estimation.state_space.structure import PUBLIC_NAMES, structure_of
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.models.polytope import Corner, as_box

_POINTS = 64  # of the box, at which the Gramians are taken

# Without nx, states are dropped while their singular values add up to this share of the largest.
_NEGLIGIBLE = 0.01


class Reduction(NamedTuple):
    """What `reduce` returns.

    Attributes:
        model: the smaller model.
        singular_values: the Hankel singular values of the full model, as shares of the largest.
        scores: those of the smaller model on the data; without data, against the full model on
            fresh signals that cross the box.

    Example:
        >>> model = lpv.LPVSS(A=np.diag([0.9, 0.1]), B=[[1], [0.01]], C=[[1, 1]])
        >>> lpv.reduce(model).singular_values.round(3).tolist()
        [1.0, 0.001]
    """

    model: LPVSS
    singular_values: Float[np.ndarray, " states"]
    scores: Scores


def reduce(
    model: LPVSS | LPVIO,
    nx: int | None = None,
    *,
    data: Data | Sequence[Data] | None = None,
    low: Corner = None,
    high: Corner = None,
    focus: Loss | None = None,
) -> Reduction:
    """Keep the states that matter most over a box of p, and fit the smaller model again.

    Its basis, its delays and which of its matrices are constant or zero stay as they are.

    Args:
        model: a state-space or input-output model.
        nx: the states to keep. By default those dropped have 1 % of the largest singular value.
        data: a record, or a list of them, to refit to. By default the refit is to the full model's
            response to generated signals that cross the box.
        low: the least value of each scheduling signal. By default from the model's `p_range`, or
            else from the data.
        high: likewise the greatest.
        focus: the loss on the data. By default "simulation", if there is an input.

    Returns:
        The model, the singular values and the scores.

    Raises:
        DataError: if `nx` is above the model's, the box is missing, or the model is unstable in it
            and there are no data.
        FitError: as `refine` does.

    Example:
        >>> model = lpv.LPVSS(A=np.diag([0.9, 0.1]), B=[[1], [0.01]], C=[[1, 1]])
        >>> round(lpv.reduce(model, 1).model.A.item(), 2)
        0.9
    """
    if is_tracing(model, data):
        raise DataError("reduce chooses as it goes and cannot be traced.")
    full = as_lpvss(model)
    check_choice("focus", focus, (None, "prediction", "simulation", "both"))
    if nx is not None and (nx := as_count("nx", nx, least=1)) > full.nx:
        raise DataError(f"nx = {nx} is more than the {full.nx} states that the model has.")
    records = [] if data is None else full._records(data)
    u, p, y = (np.concat([getattr(r, s) for r in records]) if records else None for s in "upy")
    if p is not None and full.p_range is None:
        full = full.replace(p_range=[np.nanmin(p, axis=0), np.nanmax(p, axis=0)])
    box, m = as_box(full, low, high), matrices(jax.device_get(full))

    mu = points_of(full, np.r_[box, spread(np.random.default_rng(0), box, _POINTS)])
    drives = np.concat([m.B, m.b], axis=2) if full.nu else m.K
    A, B, C = (np.tensordot(mu, M, axes=1) for M in (m.A, drives, m.C))
    sizes, y_size = even_sizes(A, B, C)
    if u is not None and y is not None and full.nu:
        u_size, y_size = (np.asarray(scale_of(signal, centred=True).size) for signal in (u, y))
        sizes = np.append(u_size, 1.0)
    values, left, right = balance(A, B * sizes, C / y_size[:, None])
    if not values[0] > 0:
        raise DataError("No state of the model leads from an input to an output.")
    nx = nx or int(np.sum(values[::-1].cumsum() > _NEGLIGIBLE * values[0]))
    kept = transformed(m, np.zeros(full.nx), left[:nx], right[:, :nx])[0]
    start = full.replace(**from_matrices(kept), state_covariance=None, p_range=box)

    rules = {PUBLIC_NAMES[name]: rule for name, rule in structure_of(m).items()}
    if m.b.any():  # a state that is dropped leaves its mean behind
        rules |= {"state_offset": "varying", "output_offset": "varying"}
    kind = focus or ("simulation" if full.nu else "prediction")
    if records:
        smaller = refine(start, records, focus=kind, structure=rules).model
        kind = "prediction" if kind == "prediction" else "simulation"
    else:
        # Against the offset, which has no size to choose.
        u_size = sizes[: full.nu] / sizes[-1]
        bench = Bench(full.replace(p_range=box), u_size, radius(A).max())
        smaller, records = (
            bench.imitated(start, rules),
            [bench.record(bench.model, noisy=not full.nu)],
        )
        kind = "simulation" if full.nu else "prediction"
    runs = examined(smaller, records, 1, robust=False).fit
    y, y_hat = np.concat([r.record.y for r in runs]), np.concat([getattr(r, kind) for r in runs])
    scores = score(y, y_hat, kind=kind, names=full.y_names)
    for doubt in poor_fits(scores, "Keep more states."):
        warn(doubt)
    return Reduction(smaller, values / values[0], scores)
