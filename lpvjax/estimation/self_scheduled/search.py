"""The descents of a self-scheduled fit, which stop early on samples kept aside."""

import contextlib
from collections.abc import Iterable

import numpy as np
from scipy.linalg import solve_discrete_are

from lpvjax.data.record import Data
from lpvjax.estimation.self_scheduled.course import Course, Draft, entries_of
from lpvjax.models.state_space import INITIAL_SAMPLES
from lpvjax.numerics.levenberg import FIRST_DAMPING

_ROUND = 10  # steps between two looks at the samples kept aside
_GUESSES = 24  # at initial states, for all the records together
_NOISE_RATIOS = 1e-4, 1e-2, 1.0, 1e2, 1e5  # of the variance of each state to that of each output

# Errors build up if they are this many times those of the first samples. Beyond the second ratio,
# the weights would spoil the normal equations.
_BUILDS_UP, _MOST_RATIO = 3.0, 1e3

_TAMING = 0.9, 0.75, 0.5, 0.0  # shares of A's terms in p, tried in turn on a brittle model

_TRIAL_ROUNDS, _PATIENCE = 2, 3
_PROGRESS = 0.998  # their error must fall to this share to renew the patience


def raced(course: Course, starts: Iterable[Draft], rounds: int) -> Draft:
    """The start that does best in a short trial, converged. A brittle one is also tried guarded.

    The predictor goes first: its loss is the smoother, and is finite where a free run is not.
    """
    trials = []
    for start in starts:
        for guarded in (False, True):
            draft = start._replace(guarded=guarded)
            draft = _afresh(course.descend(draft, _TRIAL_ROUNDS * _ROUND, "prediction"))
            trials.append(converged(course, draft, _TRIAL_ROUNDS))
            if not course.is_brittle(trials[-1]):
                break
    best = converged(course, min(trials, key=course.judged), rounds)
    if not course.is_brittle(best) or (tame := _tamed(course, best)) is None:
        return best
    return min(best, converged(course, tame, rounds), key=course.judged)


def _tamed(course: Course, draft: Draft) -> Draft | None:
    """With A's terms in p shrunk until it is not brittle.

    A guarded descent ends where it first meets the limit, which from a start can be far from here.
    """
    shrinks = entries_of(draft.predictor, "A", first_term=1)
    thetas = (draft.predictor.theta * np.where(shrinks, share, 1.0) for share in _TAMING)
    drafts = (
        _afresh(draft)._replace(predictor=draft.predictor.at(t), guarded=True) for t in thetas
    )
    return next((each for each in drafts if not course.is_brittle(each)), None)


def converged(course: Course, draft: Draft, rounds: int) -> Draft:
    """Descend while the error on the samples kept aside falls, and stay where it was least."""
    best, least, idle = draft, course.judged(draft), 0
    for _ in range(rounds):
        draft = course.descend(draft, _ROUND)
        error = course.judged(draft)
        idle = 0 if error < _PROGRESS * least else idle + 1
        if error < least and keeps_predicting(course, best, draft):
            best, least = draft, error
        if not draft.is_moving or idle == _PATIENCE:
            break
    return best


def keeps_predicting(course: Course, before: Draft, after: Draft) -> bool:
    """A predictor with lags is scheduled by the measured outputs, which a free run never meets.

    So a descent on the free run can lead to a model whose predictor diverges with any K.
    """

    def diverges(draft: Draft) -> bool:
        return not course.error(course.run(draft, "prediction").errors, course.seen) < 1

    return not (course.units.lags and diverges(after)) or diverges(before)


def guardedly(course: Course, draft: Draft, steps: int) -> Draft:
    """Descend without turning brittle."""
    guarded = course.focus == "simulation" and not course.is_brittle(draft)
    return course.descend(draft._replace(guarded=guarded), steps)


def with_gain(course: Course, draft: Draft) -> Draft:
    """Fit K alone, if the loss has not."""
    if course.focus == "prediction":
        return draft
    whole = course.without(False)
    return whole.descend(_observed(whole, draft), 2 * _ROUND, "prediction", only="K")


@np.errstate(all="ignore")
def _observed(course: Course, draft: Draft) -> Draft:
    """With the K that predicts best: its own, none, or a Kalman gain of its mean dynamics.

    A descent from no K at all gets nowhere if the plant integrates.
    """
    run, m = course.run(draft, "simulation"), draft.predictor.linear.matrices
    used = draft.predictor.at(1.0 * draft.gain).linear.matrices.K[0].any(axis=1)
    x, gains = run.states[:, : len(used)][:, used], [m.K[0][used], 0 * m.K[0][used]]
    if (abs(np.c_[x, run.errors]) < 1e100).all():
        within = np.diff(np.concat([np.arange(len(r)) for r in course.records])) > 0
        regressors, measured = np.c_[x, course.u, np.ones(len(x))], course.seen.all(axis=1)
        A = np.linalg.lstsq(regressors[:-1][within], x[1:][within])[0][: x.shape[1]].T
        C = np.linalg.lstsq(regressors[measured], (course.y - run.errors)[measured])[0][: len(A)].T
        for ratio in _NOISE_RATIOS:
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                P = solve_discrete_are(A.T, C.T, ratio * np.eye(len(A)), np.eye(len(C)))
                gains.append(A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(len(C))))

    def given(K: np.ndarray) -> Draft:
        theta = draft.predictor.theta
        theta[draft.gain] = K.ravel()
        return _afresh(draft)._replace(predictor=draft.predictor.at(theta), guarded=False)

    def error(draft: Draft) -> float:
        return course.error(course.run(draft, "prediction").errors, course.fitted)

    return min(map(given, gains), key=error)


def moved(draft: Draft, old: Course, new: Course) -> Draft:
    """With initial states for other records. Those that it lacks come from the first samples."""
    known = {_opening(record): x0 for record, x0 in zip(old.records, draft.x0, strict=True)}
    lacking = [record for record in new.records if _opening(record) not in known]
    if lacking:
        known |= zip(map(_opening, lacking), _first_states(draft, old, lacking)[0], strict=True)
    return _afresh(draft)._replace(x0=np.stack([known[_opening(r)] for r in new.records]))


def pinned(course: Course, draft: Draft) -> Course:
    """With as much weight on each record's first samples as their small errors deserve.

    Where the errors of a free run build up, a free x0 would be bent to cancel them. A user's run
    starts from the first samples, and would then drift.
    """
    if course.focus == "prediction":
        return course
    ratio = course.judged(draft, course.fitted) / _first_states(draft, course, course.records)[1]
    weight = min(ratio, _MOST_RATIO) ** 2
    return course.without(course.aside, weight) if ratio > _BUILDS_UP else course


def restarted(course: Course, draft: Draft) -> Draft:
    """With the initial states that suit all the samples, the first ones included."""
    whole, x0s = course.without(False), (draft.x0, _first_states(draft, course, course.records)[0])
    ends = (whole.descend(_afresh(draft)._replace(x0=x0), _ROUND, only="x0") for x0 in x0s)
    return min(ends, key=lambda end: end.cost)


@np.errstate(all="ignore")
def _first_states(draft: Draft, course: Course, records: list[Data]) -> tuple[np.ndarray, float]:
    """The best of a few descents each, from states that the draft visits; and the error left.

    A single one may end in the wrong valley, as when the sensor is blind to a sign.
    """
    guesses, states = max(1, _GUESSES // len(records)), course.run(draft).states
    x0 = states[np.linspace(0, len(states) - 1, guesses).astype(int)]
    copies = [_opened(record) for record in records for _ in range(guesses)]
    openings = Course(copies, course.units, course.focus).without(False)
    draft = _afresh(draft)._replace(x0=np.tile(x0, (len(records), 1)), guarded=False)
    draft = openings.descend(draft, 2 * _ROUND, only="x0")
    errors = openings.run(draft).errors
    owner = np.repeat(range(len(copies)), list(map(len, copies)))
    squares = np.nan_to_num(np.bincount(owner, (errors**2).sum(axis=1)), nan=np.inf)
    best = squares.reshape(-1, guesses).argmin(axis=1) + guesses * np.arange(len(records))
    return draft.x0[best], openings.error(errors, openings.seen & np.isin(owner, best)[:, None])


def _opened(record: Data) -> Data:
    """Up to where the initial state has been seen."""
    return record[: np.flatnonzero(~np.isnan(record.y).all(axis=1))[:INITIAL_SAMPLES][-1] + 1]


def _opening(record: Data) -> bytes:
    return np.c_[record.u, record.p, record.y][:INITIAL_SAMPLES].tobytes()


def _afresh(draft: Draft) -> Draft:
    return draft._replace(damping=FIRST_DAMPING)
