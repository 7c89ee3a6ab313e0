"""When the errors are white: simplify the best fit by what the likelihood says."""

import math

import numpy as np

from lpvjax import progress
from lpvjax.analysis.correlation import correlation_time
from lpvjax.analysis.scores import Scores
from lpvjax.annotations import Focus
from lpvjax.estimation.pem.information import WEAK_RIDGE
from lpvjax.estimation.selection.candidates import JUDGED_SAMPLES, Candidate, lowest, preferred
from lpvjax.estimation.selection.chosen import Once, Selection, on_everything
from lpvjax.estimation.selection.holdout import Holdout
from lpvjax.estimation.selection.options import GIVEN, Attempt, Options
from lpvjax.estimation.selection.orders import OrderEvidence
from lpvjax.estimation.selection.pruning import choose_structure
from lpvjax.estimation.selection.search import LTI, Starts
from lpvjax.estimation.selection.shrinkage import shrunk
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.coordinates import fit_from
from lpvjax.estimation.state_space.fits import Fit
from lpvjax.estimation.state_space.offsets import choose_offsets
from lpvjax.estimation.state_space.problem import Problem, scores_of
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import has_entries, without_entries

# With this many values for each parameter, a fit to noise flatters the error by under 5 %.
_AMPLE = 20

# Free-run errors with a longer correlation time are drift, which K hides from the one-step errors.
_SLOW = 10

# A gap between the training and the held-out fit is large from this many points on, if it also
# makes the error half as large again.
_LARGE_GAP = 10.0

_ROUND = 10  # steps, over which the pace of a descent is taken


def by_evidence(
    recording: Recording,
    field: list[Candidate],
    source: Starts,
    orders: OrderEvidence | None,
    why: str,
    options: Options,
) -> Selection:
    best, least = preferred(field), lowest(field)
    fit = best.fit
    if options.focus == "simulation":
        fit = fit_from(fit.problem.but(focus="simulation"), *coordinates.balanced(fit))
    fit, reasons = simplified(on_everything(fit, recording, options), options)
    reasons |= {
        "focus": why,
        "start": "the best fit" if best is least else "likelier or steadier than the best",
        "nx": "by the Hannan-Quinn criterion",
        "pull": "the ridge pulls each term as far as the evidence says",
    }
    attempts = tuple(
        Attempt(c.start, "prediction", int(c.fit.end.steps), c.error_ratio(least)) for c in field
    )
    expected, plain = (Once(_held_out, fit, source, options, pull) for pull in (None, math.inf))
    return Selection(
        fit, best.start, 0, reasons, attempts, orders, expected, plain, by_holdout=False
    )


def _held_out(fit: Fit, source: Starts, options: Options, pull: float | None) -> Scores:
    """Of a fit that the evidence chose; or, with an infinite pull, of a time-invariant one."""
    problem, holdout = fit.problem.but(recording=source.recording), Holdout(source.recording)
    free_run = bool(problem.recording.nu) and not fit.diverges
    if pull is not None and problem.recording.terms > 1:
        structure = without_entries(options.structure)
        focus: Focus = "simulation" if free_run else "prediction"
        problem = Problem(source.recording, problem.nx, structure, focus, WEAK_RIDGE, pull=pull)
        fit = fit_from(problem, source.get(LTI, problem.nx) or problem.zeros)
    elif fit.problem.recording is not source.recording:
        fit = fit_from(problem, fit.unscaled[0], near=True)
    return holdout.scores(holdout.refits(fit, steps=10), free_run=free_run)


def is_scarce(fit: Fit) -> bool:
    """Whether the data may be too few to settle the free run, or its errors too slow."""
    problem = fit.problem
    if problem.values < _AMPLE * problem.parameters:
        return True
    simulates = problem.recording.nu > 0 and not fit.diverges
    return simulates and correlation_time(fit.free_run.errors[:JUDGED_SAMPLES]) > _SLOW


def overfitted(training: Scores, expected: Scores) -> np.ndarray:
    """For each output, whether the gap between the two is large."""
    gap = np.asarray(training.fit - expected.fit)
    return (gap > _LARGE_GAP) & (gap > (100 - training.fit) / 2)


def is_overfitted(chosen: Selection, options: Options) -> bool:
    """White errors prove little if the data are scarce."""
    fit, recording = chosen.fit, chosen.fit.problem.recording
    if not (is_scarce(fit) and recording.nu and options.focus != "prediction"):
        return False
    errors, names = fit.free_run.errors, recording.records[0].y_names
    training = scores_of(recording.y, errors, fit.problem.frame, "simulation", names)
    return bool(overfitted(training, chosen.expected()).any())


def chance(fit: Fit) -> float:
    """By how many nats a fit under a true constraint may be worse than the free one."""
    return (5 + fit.problem.parameters / 4) * fit.inflation


def simplified(fit: Fit, options: Options) -> tuple[Fit, dict[str, str]]:
    """The fit with fewer offsets and terms, stable, and shrunk; and why, for each of these.

    Each step rests on a quadratic model of the loss or on a refit, and either can go astray. So the
    last check is against the fit that came in, and a step that fails it is undone.
    """
    fit = fit if "K" in options.structure else _without_spurious_gain(fit)
    inflation, first, reasons = fit.inflation, fit, {}
    problem = fit.problem
    worst = fit.nll + inflation * problem.parameters * math.log(problem.values) / 2

    def take(name: str, other: Fit, why: str) -> Fit:
        holds = other.nll <= worst and not _free_run_collapses(other, first)
        reasons[name] = why if holds else "the simpler model lost too much of the fit"
        progress.stage(name)
        return other if holds else fit

    if not options.structure.keys() & {"b", "d"}:
        why = "by BIC, among none, a constant on the output, and all"
        fit = take("offsets", choose_offsets(fit)[0], why)

    simpler, evidence = choose_structure(coordinates.rebalanced(fit), inflation)
    tests = [f"{name} {found:.0f} / {needed:.0f}" for name, (found, needed) in evidence.items()]
    fit = take(
        "structure", simpler, f"by AIC (evidence / needed: {', '.join(tests)})" if tests else GIVEN
    )

    if options.stable is None and not has_entries(fit.problem.structure):
        reasons["stable"] = "not imposed, since the frozen poles are stable without it"
        if not has_stable_corners(fit):
            bound = contracted(fit, needed=fit.nll + chance(fit))
            holds = bound.nll - fit.nll < chance(fit)
            reasons["stable"] = "it costs next to nothing" if holds else "the data contradict it"
            fit = bound if holds else fit
    elif options.stable and not has_entries(fit.problem.structure):
        fit = first = contracted(fit)
        worst += max(fit.nll - worst, 0) + chance(fit)

    if options.ridge is None and not (
        has_entries(problem.structure) or 0 < problem.pull < math.inf
    ):
        other, effective = shrunk(fit, inflation)
        return take(
            "ridge", other, f"by marginal likelihood; {effective:.0f} parameters stay effective"
        ), reasons
    reasons["ridge"] = "kept weak, beside fixed entries or a given pull"
    return fit.continued(40), reasons


def _without_spurious_gain(fit: Fit) -> Fit:
    """A predictor that does not forget lets each x0 fit the noise. That is no evidence for a K."""
    problem = fit.problem
    if fit.run.growth <= 0 or fit.diverges:
        return fit
    plain = fit_from(problem.but(structure={**problem.structure, "K": "zero"}), *fit.unscaled)
    flattery = len(problem.recording.lengths) * (1 + fit.run.growth) + chance(fit)
    return plain if plain.nll - fit.nll < flattery else fit


def has_stable_corners(fit: Fit) -> bool:
    """Whether the frozen poles are stable at the vertices of the widened box of p."""
    A = np.tensordot(fit.problem.vertices, fit.problem.matrices(fit.point).A, axes=1)
    return bool(np.abs(np.linalg.eigvals(A)).max() < 1)


def contracted(fit: Fit, needed: float = math.inf) -> Fit:
    """The best fit that is stable over the box of p; given up if `needed` is out of reach."""
    found = fit_from(fit.problem.but(barrier=fit.inflation), *fit.unscaled, steps=2 * _ROUND)
    for rounds_left in reversed(range(4)):
        before, found = found, found.continued(_ROUND)
        if found.nll - rounds_left * (before.nll - found.nll) > needed:
            break
    return found


def _free_run_collapses(fit: Fit, reference: Fit) -> bool:
    """K can keep a predictor good whose plant is lost. This is if half its variance is."""
    return reference.unexplained < 0.5 and not 1 - fit.unexplained > (1 - reference.unexplained) / 2
