"""The descents of a self-scheduled fit, which stop early on samples kept aside."""

from collections.abc import Iterable

import numpy as np

from lpvjax.data.record import Data
from lpvjax.estimation.self_scheduled.training import Iterate, TrainingData, entries_of
from lpvjax.models.stateful import INITIAL_SAMPLES
from lpvjax.numerics.algebra import steady_gain
from lpvjax.numerics.levenberg import FIRST_DAMPING

_ROUND = 10  # steps between two looks at the samples kept aside
_GUESSES = 24  # at initial states, for all the records together
_NOISE_RATIOS = 1e-4, 1e-2, 1.0, 1e2, 1e5  # of the variance of each state to that of each output

# Errors build up if they are this many times those of the first samples. Beyond the second ratio,
# the weights would spoil the normal equations.
_BUILDS_UP = 3.0
_MOST_RATIO = 1e3

_SHARES_KEPT = 0.9, 0.75, 0.5, 0.0  # shares of A's terms in p, tried in turn if it diverges
_MOST_SHRINKINGS = 8

_TRIAL_ROUNDS = 2
_PATIENCE = 3
_PROGRESS = 0.998  # their error must fall to this share to renew the patience


def race(training: TrainingData, starts: Iterable[Iterate], rounds: int) -> Iterate:
    """The start that does best in a short trial, converged. One that diverges is tried guarded.

    The predictor goes first: its loss is the smoother, and is finite where a free run is not.
    """
    trials = []
    for start in starts:
        for guarded in (False, True):
            iterate = start._replace(guarded=guarded)
            iterate = _afresh(training.descend(iterate, _TRIAL_ROUNDS * _ROUND, "prediction"))
            trials.append(converge(training, iterate, _TRIAL_ROUNDS))
            if not training.diverges_easily(trials[-1]):
                break
    return finish_descent(training, min(trials, key=training.judge), rounds)


def finish_descent(training: TrainingData, iterate: Iterate, rounds: int) -> Iterate:
    """Converged. If that diverges on a stronger input, it competes with shrunk forms of itself.

    A guarded descent ends where it first meets the limit. Stepping back lets it go on along it.
    """
    ends = [converge(training, iterate, rounds)]
    if not training.diverges_easily(ends[0]):
        return ends[0]
    while (
        len(ends) <= _MOST_SHRINKINGS
        and (shrunk := _shrink_p_terms(training, ends[-1])) is not None
    ):
        ends.append(converge(training, shrunk, rounds))
    return min(ends, key=training.judge)


def _shrink_p_terms(training: TrainingData, iterate: Iterate) -> Iterate | None:
    """With A's terms in p shrunk until it no longer diverges on a stronger input."""
    shrinks = entries_of(iterate.predictor, "A", first_term=1)
    thetas = (iterate.predictor.theta * np.where(shrinks, share, 1.0) for share in _SHARES_KEPT)
    iterates = (
        _afresh(iterate)._replace(predictor=iterate.predictor.at(t), guarded=True) for t in thetas
    )
    return next((each for each in iterates if not training.diverges_easily(each)), None)


def converge(training: TrainingData, iterate: Iterate, rounds: int) -> Iterate:
    """Descend while the error on the samples kept aside falls, and stay where it was least."""
    best = iterate
    least = training.judge(iterate)
    idle = 0
    for _ in range(rounds):
        iterate = training.descend(iterate, _ROUND)
        error = training.judge(iterate)
        idle = 0 if error < _PROGRESS * least else idle + 1
        if error < least and keeps_predicting(training, best, iterate):
            best = iterate
            least = error
        if not iterate.is_moving or idle == _PATIENCE:
            break
    return best


def keeps_predicting(training: TrainingData, before: Iterate, after: Iterate) -> bool:
    """A predictor with lags is scheduled by the measured outputs, which a free run never meets.

    So a descent on the free run can lead to a model whose predictor diverges with any K.
    """

    def diverges(iterate: Iterate) -> bool:
        return not training.error(training.run(iterate, "prediction").errors, training.seen) < 1

    return not (training.units.lags and diverges(after)) or diverges(before)


def guardedly(training: TrainingData, iterate: Iterate, steps: int) -> Iterate:
    """Reject a step that diverges at 1.25 times the input."""
    return training.descend(with_guard(training, iterate), steps)


def with_guard(training: TrainingData, iterate: Iterate) -> Iterate:
    """One that diverges on a stronger input already cannot have a guard."""
    guarded = training.focus == "simulation" and not training.diverges_easily(iterate)
    return iterate._replace(guarded=guarded)


def with_gain(training: TrainingData, iterate: Iterate) -> Iterate:
    """Fit K alone, if the loss has not."""
    if training.focus == "prediction":
        return iterate
    whole = training.without(False)
    return whole.descend(_with_best_gain(whole, iterate), 2 * _ROUND, "prediction", only="K")


@np.errstate(all="ignore")
def _with_best_gain(training: TrainingData, iterate: Iterate) -> Iterate:
    """With the K that predicts best: its own, none, or a Kalman gain of its mean dynamics.

    A descent from no K at all gets nowhere if the plant integrates.
    """
    run = training.run(iterate, "simulation")
    m = iterate.predictor.linear.matrices
    used = iterate.predictor.at(1.0 * iterate.gain).linear.matrices.K[0].any(axis=1)
    x = run.states[:, : len(used)][:, used]
    gains = [m.K[0][used], 0 * m.K[0][used]]
    if (abs(np.c_[x, run.errors]) < 1e100).all():
        within = np.diff(np.concat([np.arange(len(r)) for r in training.records])) > 0
        regressors = np.c_[x, training.u, np.ones(len(x))]
        measured = training.seen.all(axis=1)
        A = np.linalg.lstsq(regressors[:-1][within], x[1:][within])[0][: x.shape[1]].T
        C = np.linalg.lstsq(regressors[measured], (training.y - run.errors)[measured])[0][
            : len(A)
        ].T
        gains += [steady_gain(A, C, ratio) for ratio in _NOISE_RATIOS]

    def given(K: np.ndarray) -> Iterate:
        theta = iterate.predictor.theta
        theta[iterate.gain] = K.ravel()
        return _afresh(iterate)._replace(predictor=iterate.predictor.at(theta), guarded=False)

    def error(iterate: Iterate) -> float:
        return training.error(training.run(iterate, "prediction").errors, training.fitted)

    return min(map(given, gains), key=error)


def transfer(iterate: Iterate, old: TrainingData, new: TrainingData) -> Iterate:
    """With initial states for other records. Those that it lacks come from the first samples."""
    known = {_opening(record): x0 for record, x0 in zip(old.records, iterate.x0, strict=True)}
    lacking = [record for record in new.records if _opening(record) not in known]
    if lacking:
        known |= zip(map(_opening, lacking), _first_states(iterate, old, lacking)[0], strict=True)
    return _afresh(iterate)._replace(x0=np.stack([known[_opening(r)] for r in new.records]))


def weight_openings(training: TrainingData, iterate: Iterate) -> TrainingData:
    """With as much weight on each record's first samples as their small errors deserve.

    Where the errors of a free run build up, a free x0 would be bent to cancel them. A user's run
    starts from the first samples, and would then drift.
    """
    if training.focus == "prediction":
        return training
    ratio = (
        training.judge(iterate, training.fitted)
        / _first_states(iterate, training, training.records)[1]
    )
    weight = min(ratio, _MOST_RATIO) ** 2
    return training.without(training.aside, weight) if ratio > _BUILDS_UP else training


def refit_initial_states(training: TrainingData, iterate: Iterate) -> Iterate:
    """With the initial states that suit all the samples, the first ones included."""
    whole = training.without(False)
    x0s = (iterate.x0, _first_states(iterate, training, training.records)[0])
    ends = (whole.descend(_afresh(iterate)._replace(x0=x0), _ROUND, only="x0") for x0 in x0s)
    return min(ends, key=lambda end: end.cost)


@np.errstate(all="ignore")
def _first_states(
    iterate: Iterate, training: TrainingData, records: list[Data]
) -> tuple[np.ndarray, float]:
    """The best of a few descents each, from states that the iterate visits; and the error left.

    A single one may end in the wrong valley, as when the sensor is blind to a sign.
    """
    guesses = max(1, _GUESSES // len(records))
    states = training.run(iterate).states
    x0 = states[np.linspace(0, len(states) - 1, guesses).astype(int)]
    copies = [_first_samples(record) for record in records for _ in range(guesses)]
    openings = TrainingData(copies, training.units, training.focus).without(False)
    iterate = _afresh(iterate)._replace(x0=np.tile(x0, (len(records), 1)), guarded=False)
    iterate = openings.descend(iterate, 2 * _ROUND, only="x0")
    errors = openings.run(iterate).errors
    owner = np.repeat(range(len(copies)), list(map(len, copies)))
    squares = np.nan_to_num(np.bincount(owner, (errors**2).sum(axis=1)), nan=np.inf)
    best = squares.reshape(-1, guesses).argmin(axis=1) + guesses * np.arange(len(records))
    return iterate.x0[best], openings.error(errors, openings.seen & np.isin(owner, best)[:, None])


def _first_samples(record: Data) -> Data:
    """Up to where the initial state has been seen."""
    return record[: np.flatnonzero(~np.isnan(record.y).all(axis=1))[:INITIAL_SAMPLES][-1] + 1]


def _opening(record: Data) -> bytes:
    return np.c_[record.u, record.p, record.y][:INITIAL_SAMPLES].tobytes()


def _afresh(iterate: Iterate) -> Iterate:
    return iterate._replace(damping=FIRST_DAMPING)
