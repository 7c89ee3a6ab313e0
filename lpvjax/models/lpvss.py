"""The LPV state-space model in innovation form."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, Part, Tensor
from lpvjax.core.checks import (
    Signal,
    as_count,
    as_names,
    as_real,
    as_sample_time,
    check_choice,
    is_traced,
    namespace,
    point_by_name,
)
from lpvjax.core.errors import DataError
from lpvjax.data.coverage import P_SLACK
from lpvjax.models import words
from lpvjax.models.base import Recorded, as_covariance, as_parameter, recorded_property
from lpvjax.models.bases import Basis, as_basis, with_constant
from lpvjax.models.delays import Counts, Delays, behind_delays, with_delay_states
from lpvjax.models.error_filter import with_filter_states
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.derivatives import stop_tracers


class LPVSS(AbstractStateSpace):
    """x⁺ = A(p) x + B(p) u + K(p) v + b(p) and y = C(p) x + D(p) u + d(p) + v.

    The error v is the white innovation e, or with an `error_filter` v(t) = Σₖ Fₖ v(t − k) + e(t).
    Each matrix is (1 + np, rows, columns) with the constant term first, or (rows, columns) if it
    does not depend on p. What is left out is zero.

    Args:
        A, B, C, D, K: the matrices.
        state_offset, output_offset: b and d, which have no columns.
        noise_covariance: that of e. It is the identity by default.
        state_covariance: the mean of x xᵀ, which `initial_state` takes as its prior. A fit sets it.
        p_range: the lowest and the highest p, outside which a run warns. A fit sets it.
        basis: functions of p, which the terms after the first multiply in place of p.
        dt: the sample time.
        u_names, p_names, y_names: one name for each channel.
        input_delay: the dead time in samples, for all inputs or for each. The inputs on their way
            follow x in `x0` and in `states`, each input's oldest first. By default they are zero.
        p_lags: the lags at which p acts, as (0, 2); or n for all up to n. The terms, or the basis,
            then take p at each lag in turn. Before a record, p is taken to have stood still.
        error_filter: F₁, F₂, …, as (lags, ny, ny); for one output, a number for each lag will do.
            Before a record, the errors are taken to have been zero.
        p_limits: the lowest and the highest p that acts. Beyond them p is held, as in a gain
            schedule. `identify` sets them where the errors are more than noise.

    Raises:
        DataError: if the shapes do not agree, or a value is not finite.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.5]], [[0.25]]], B=[[1]], C=[[1]])  # A(p) = 0.5 + 0.25 p
        >>> model.simulate(u=[1, 0, 0], p=[0, 1, 0]).ravel().tolist()
        [0.0, 1.0, 0.75]
    """

    A: Float[Array, "basis nx nx"]
    B: Float[Array, "basis nx nu"]
    C: Float[Array, "basis ny nx"]
    D: Float[Array, "basis ny nu"]
    K: Float[Array, "basis nx ny"]
    state_offset: Float[Array, "basis nx"]
    output_offset: Float[Array, "basis ny"]
    _noise_covariance: Recorded | None
    _state_covariance: Recorded | None
    _p_range: Recorded | None
    basis: Basis | None
    dt: float | None = eqx.field(static=True)
    u_names: tuple[str, ...] = eqx.field(static=True)
    p_names: tuple[str, ...] = eqx.field(static=True)
    y_names: tuple[str, ...] = eqx.field(static=True)
    input_delay: tuple[int, ...] = eqx.field(static=True)
    p_lags: tuple[int, ...] = eqx.field(static=True)
    error_filter: Float[Array, "lags ny ny"] | None = None
    _p_limits: Recorded | None = None

    noise_covariance = recorded_property("noise_covariance")
    state_covariance = recorded_property("state_covariance")
    p_range = recorded_property("p_range")
    p_limits = recorded_property("p_limits")

    def __init__(
        self,
        *,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike,
        D: ArrayLike | None = None,
        K: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        output_offset: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        state_covariance: ArrayLike | None = None,
        p_range: ArrayLike | None = None,
        basis: Basis | Callable[[Array], ArrayLike] | None = None,
        dt: float | None = None,
        u_names: Iterable[str] | None = None,
        p_names: Iterable[str] | None = None,
        y_names: Iterable[str] | None = None,
        input_delay: Counts | None = None,
        p_lags: Counts | None = None,
        error_filter: ArrayLike | None = None,
        p_limits: ArrayLike | None = None,
    ) -> None:
        given = _stacks(
            A=A, B=B, C=C, D=D, K=K, state_offset=state_offset, output_offset=output_offset
        )
        terms, nx, _ = given["A"].shape
        ny = given["C"].shape[1]
        nu = next((given[name].shape[2] for name in "BD" if name in given), 0)
        as_count("nx", nx, least=1)
        self.A = as_parameter("A", given["A"], (terms, nx, nx))
        self.B = as_parameter("B", given.get("B"), (terms, nx, nu))
        self.C = as_parameter("C", given["C"], (terms, ny, nx))
        self.D = as_parameter("D", given.get("D"), (terms, ny, nu))
        self.K = as_parameter("K", given.get("K"), (terms, nx, ny))
        self.state_offset = as_parameter("state_offset", given.get("state_offset"), (terms, nx))
        self.output_offset = as_parameter("output_offset", given.get("output_offset"), (terms, ny))
        self._noise_covariance = Recorded.of(
            as_covariance("noise_covariance", noise_covariance, ny)
        )
        self._state_covariance = Recorded.of(
            None
            if state_covariance is None
            else as_covariance("state_covariance", state_covariance, nx)
        )
        self.error_filter = _as_filter(error_filter, ny)
        self.basis = as_basis(basis)
        self.dt = as_sample_time(dt)
        self.u_names = as_names("u", u_names, nu)
        self.input_delay, self.p_lags = Delays.from_options(input_delay, p_lags, nu)
        self.p_names = _scheduling_names(p_names, self.basis, terms, len(self.p_lags))
        self.y_names = as_names("y", y_names, ny)
        self._p_range = Recorded.of(
            None if p_range is None else as_parameter("p_range", p_range, (2, self.np))
        )
        self._p_limits = Recorded.of(_as_limits(p_limits, self.np))

    @property
    def nx(self) -> int:
        return self.A.shape[-1]

    def replace(self, **changes: Any) -> "LPVSS":
        """A checked copy with other values for some of the constructor's arguments.

        Args:
            changes: any of the arguments of `LPVSS`. `p_range=None` forgets where p was, and so
                lifts the `p_limits` too, unless those are given.

        Returns:
            The copy.

        Raises:
            DataError: as `LPVSS` does.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], C=[[1]]).replace(dt=0.1).dt
            0.1
        """
        if "p_range" in changes and changes["p_range"] is None:
            changes.setdefault("p_limits", None)
        return self._replace_fields(changes)

    def mu(self, p: ArrayLike) -> Float[Array, "time basis"]:
        """What the terms of each matrix multiply.

        Args:
            p: the scheduling signals, (time, np).

        Returns:
            μ = [1, p], or [1, basis(p)], at each sample. With `p_lags`, p stands for all its lags.
            It is first held within the `p_limits`.

        Raises:
            DataError: if `p` does not fit the model.

        Example:
            >>> lpv.LPVSS(A=[[[0.5]], [[0.25]]], C=[[1]]).mu([2, 3]).tolist()
            [[1.0, 2.0], [1.0, 3.0]]
        """
        (signal,) = self._signals(p=p)
        return jnp.asarray(with_constant(self._functions(signal)))

    def frozen(self, p: ArrayLike = ()) -> "LPVSS":
        """The model with p held still.

        Args:
            p: one value for each scheduling signal.

        Returns:
            A time-invariant model, whose `A[0]` is A(p), and so on.

        Raises:
            DataError: if `p` does not fit the model.

        Example:
            >>> lpv.LPVSS(A=[[[0.5]], [[0.25]]], C=[[1]]).frozen(1).A.tolist()
            [[[0.75]]]
        """
        mu = self.mu(as_real("p", point_by_name("p", p, self.p_names)).reshape(1, -1))[0]
        names = ("A", "B", "C", "D", "K", "state_offset", "output_offset")
        at_p = {name: jnp.tensordot(mu, getattr(self, name), axes=1) for name in names}
        return self.replace(**at_p, basis=None, p_range=None, p_names=(), p_lags=None)

    def innovation_form(self) -> "LPVSS":
        """The same model without an `error_filter`, whose memory becomes further states.

        They follow x: the errors at each lag, newest first. No input drives them.

        Returns:
            A model with nx + lags × ny states and the same runs, or this one if it has no filter.

        Example:
            >>> model = lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]], error_filter=[0.9])
            >>> model.innovation_form().K.tolist()
            [[[0.0], [1.0]]]
        """
        if self.error_filter is None:
            return self
        m = with_filter_states(matrices(self), self.error_filter)
        moment = self.state_covariance
        if moment is not None:
            past = jnp.kron(jnp.eye(len(self.error_filter)), self._error_covariance)
            moment = jax.scipy.linalg.block_diag(moment, past)
        return self.replace(**from_matrices(m), error_filter=None, state_covariance=moment)

    def sub_markov(self, word: words.Word, *, part: Part = "process") -> Float[Array, "ny inputs"]:
        """One sub-Markov parameter, which does not depend on the state basis.

        Args:
            word: indices into μ, as (i, j, …, k, l) or as a string of digits.
            part: "noise" for the response to e.

        Returns:
            Cᵢ Aⱼ … Aₖ Bₗ, with Kₗ for the noise; or Dᵢ for the word (i,).

        Raises:
            DataError: if the word is too short, or has an index above np.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], B=[[2]], C=[[3]]).sub_markov("000").tolist()
            [[3.0]]
        """
        check_choice("part", part, ("process", "noise"))
        if any(self.input_delay) or self.error_filter is not None:
            return self._with_delay_states().innovation_form().sub_markov(word, part=part)
        word = words.as_word(word, len(self.A))
        if len(word) == 1 and part == "process":
            return self.D[word[0]]
        if len(word) < 2:
            raise DataError(f"The word {word} is too short for the {part} model.")
        product = self.C[word[0]]
        for letter in word[1:-1]:
            product = product @ self.A[letter]
        return product @ (self.B if part == "process" else self.K)[word[-1]]

    def to_max(self, *, nb: int, nc: int = 0) -> LPVMAX:
        """The model's own sub-Markov parameters up to these lags.

        A MAX model has no offsets, basis or limits: it gives the response to u and e alone, and
        is scheduled by `mu(p)[:, 1:]`.

        Args:
            nb, nc: the last lag of u, and of e.

        Returns:
            The MAX model.

        Raises:
            DataError: if it would not fit in memory.

        Example:
            >>> lpv.LPVSS(A=[[0.5]], B=[[1]], C=[[1]]).to_max(nb=2).process.ravel().tolist()
            [0.0, 1.0, 0.5]
        """
        if any(self.input_delay) or self.error_filter is not None:
            return self._with_delay_states().innovation_form().to_max(nb=nb, nc=nc)
        nb = as_count("nb", nb, least=0)
        nc = as_count("nc", nc, least=0)
        terms = len(self.A)
        words.check_memory(
            self.ny * (self.nu + self.ny) * words.count(terms, range(max(nb, nc) + 1)),
            f"nb = {nb} and nc = {nc} with np = {terms - 1}",
            "Lower the orders, or ask for single parameters with sub_markov.",
        )

        def parameters(gain: Array, lags: int) -> list[Array]:
            blocks = []
            observed = self.C
            for _ in range(lags):
                block = jnp.einsum("wyx,lxn->wlyn", observed, gain)
                blocks.append(block.reshape(len(observed) * terms, *block.shape[2:]))
                observed = jnp.einsum("wyx,lxz->wlyz", observed, self.A).reshape(
                    -1, self.ny, self.nx
                )
            return blocks

        return LPVMAX(
            process=jnp.concatenate([self.D, *parameters(self.B, nb)]),
            noise=jnp.concatenate(parameters(self.K, nc)) if nc else None,
            np=terms - 1,
            nb=nb,
            nc=nc,
            noise_covariance=self.noise_covariance,
            **self.labels | ({"p_names": None} if self.basis or any(self.p_lags) else {}),
        )

    @property
    def _delays(self) -> Delays:
        return Delays(self.input_delay, self.p_lags)

    def _without_delays(self) -> "LPVSS":
        """The model of the signals that `_delays` has aligned."""
        if not self._delays.longest:
            return self
        boxes = {name: jnp.tile(box, len(self.p_lags)) for name, box in self._boxes.items()}
        names = self._delays.p_names(self.p_names)
        return self.replace(input_delay=None, p_lags=None, p_names=names, **boxes)

    def _with_delays(self, delays: Delays, p_names: Sequence[str]) -> "LPVSS":
        """The inverse of `_undelayed`."""
        if not delays.longest:
            return self
        boxes = {name: box[:, : len(p_names)] for name, box in self._boxes.items()}
        return self.replace(**delays._asdict(), p_names=p_names, **boxes)

    @property
    def _boxes(self) -> dict[str, Float[Array, "2 np"]]:
        boxes = {"p_range": self.p_range, "p_limits": self.p_limits}
        return {name: box for name, box in boxes.items() if box is not None}

    def _with_limits(self) -> "LPVSS":
        """With p held a little beyond its range, where a fresh draw of it may still go."""
        if self.p_range is None or not self.np:
            return self
        low, high = namespace(self.p_range).asarray(self.p_range)
        slack = P_SLACK * (high - low)
        return self.replace(p_limits=[low - slack, high + slack])

    def _held(self, p: Tensor) -> Tensor:
        """Within the limits. Its last axis has the signals, once or for each lag."""
        if self.p_limits is None:
            return p
        xp = namespace(p, self.p_limits)
        limits = xp.tile(xp.asarray(stop_tracers(self.p_limits)), p.shape[-1] // self.np)
        low, high = limits.reshape(2, *[1] * (p.ndim - 1), -1)
        return xp.clip(xp.asarray(p), low, high)

    def _with_delay_states(self) -> "LPVSS":
        """The same model with its delay line as states, for what knows no `input_delay`."""
        if not any(self.input_delay):
            return self
        m = with_delay_states(matrices(self), self.input_delay)
        return self.replace(**from_matrices(m), input_delay=None, state_covariance=None)

    @property
    def _predictor(self) -> AbstractPredictor:
        return behind_delays(LinearPredictor(matrices(self)), self.input_delay)

    @property
    def _error_filter(self) -> Float[Array, "lags ny ny"] | None:
        return self.error_filter

    def _functions(self, p: Signal) -> Signal:
        p = self._delays.at_lags(self._held(p))
        return p if self.basis is None else self.basis(p)

    @property
    def _state_moment(self) -> Float[Array, "nx nx"] | None:
        return self.state_covariance

    def _expand(self, samples: Sample) -> Sample:
        return samples._replace(p=self._functions(samples.p))

    def _extrapolation(self, p: Signal) -> list[str]:
        if self.p_range is None or is_traced(p, self.p_range):
            return []
        signals = zip(self.p_names, numpy.asarray(p).T, numpy.asarray(self.p_range).T, strict=True)
        held = "" if self.p_limits is None else " It is held within the model's p_limits."
        return [
            f"{name} {_extent(signal)}, outside the range "
            f"[{low:.4g}, {high:.4g}] that the model was fitted on.{held}"
            for name, signal, (low, high) in signals
            if max(low - signal.min(), signal.max() - high) > P_SLACK * (high - low)
        ]


def check_state_space(model: object) -> LPVSS:
    if not isinstance(model, LPVSS):
        raise DataError(
            f"This needs an LPVSS with a measured p, not a {type(model).__name__}. Pass a result's "
            ".model; ho_kalman turns an LPVMAX into an LPVSS."
        )
    return model


def matrices(model: LPVSS) -> Matrices:
    """The model's arrays as the numerical core takes them."""
    offsets = (M.reshape(*M.shape, 1) for M in (model.state_offset, model.output_offset))
    return Matrices(model.A, model.B, model.C, model.D, model.K, *offsets)


def from_matrices(m: Matrices) -> dict[str, Any]:
    """The inverse of `matrices`, as keywords for `LPVSS`."""
    return {name: getattr(m, name) for name in "ABCDK"} | {
        "state_offset": m.b[..., 0],
        "output_offset": m.d[..., 0],
    }


def _as_filter(value: ArrayLike | None, ny: int) -> Float[Array, "lags ny ny"] | None:
    if value is None or not (F := as_real("error_filter", value)).size:
        return None
    if F.ndim == 1 and ny == 1:
        F = F[:, None, None]
    if F.shape[1:] != (ny, ny):
        raise DataError(f"error_filter has shape {F.shape}, not (lags, {ny}, {ny}).")
    return as_parameter("error_filter", F, F.shape)


def _as_limits(value: ArrayLike | None, signals: int) -> Float[Array, "2 np"] | None:
    if value is None:
        return None
    limits = as_parameter("p_limits", value, (2, signals))
    if not is_traced(limits) and (numpy.diff(numpy.asarray(limits), axis=0) < 0).any():
        raise DataError("p_limits has the lowest p first, and then the highest.")
    return limits if signals else None


def _extent(signal: numpy.ndarray) -> str:
    if len(signal) == 1:
        return f"is {signal[0]:.4g}"
    return f"spans [{signal.min():.4g}, {signal.max():.4g}]"


def _stacks(**given: ArrayLike | None) -> dict[str, Tensor]:
    """The given arrays with a leading axis of terms, to which constant ones are extended."""
    arrays = {name: as_real(name, value) for name, value in given.items() if value is not None}
    ndim = {name: 2 if name.endswith("offset") else 3 for name in arrays}
    terms = max((len(a) for name, a in arrays.items() if a.ndim == ndim[name]), default=1)
    for name, array in arrays.items():
        if array.ndim == ndim[name] - 1:
            xp = array.__array_namespace__()
            arrays[name] = xp.concat([array[None], xp.zeros((terms - 1, *array.shape))])
        elif array.ndim != ndim[name]:
            axes = "rows" if ndim[name] == 2 else "rows, columns"
            raise DataError(f"{name} has shape {array.shape}, not (1 + np, {axes}).")
    return arrays


def _scheduling_names(
    names: Iterable[str] | None, basis: Basis | None, terms: int, lags: int
) -> tuple[str, ...]:
    if basis is None:
        if (terms - 1) % lags:
            raise DataError(f"{terms - 1} terms after the constant do not divide into {lags} lags.")
        return as_names("p", names, (terms - 1) // lags)
    names = ("p1",) if names is None else (names,) if isinstance(names, str) else tuple(names)
    functions = jax.eval_shape(lambda: basis(jnp.zeros((1, lags * len(names))))).shape[1]
    if functions != terms - 1:
        raise DataError(
            f"The basis makes {functions} functions of {list(names)}, but the matrices have "
            f"{terms - 1} terms after the constant. With several signals, give p_names."
        )
    return as_names("p", names, len(names))
