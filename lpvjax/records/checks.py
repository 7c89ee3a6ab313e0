"""The care that every fitter takes: dead time, faulty samples and drift, each judged by a fit."""

from typing import Literal, NamedTuple

from lpvjax.data.checks import check_choice
from lpvjax.errors import DataError
from lpvjax.models.delays import Counts, Delays
from lpvjax.records.drift import without_drift
from lpvjax.records.experiment import Experiment
from lpvjax.records.robust import without_faults
from lpvjax.records.timing import with_best_delays, with_dead_time_named
from lpvjax.records.trials import Fitted, Fitter, Trial

Delay = Counts | Literal["auto"] | None


class Checks(NamedTuple):
    """The options of these names. What is `None` is left to the data."""

    robust: bool | None
    drift: bool | None
    delay: Delay
    traced: bool

    @classmethod
    def of(
        cls, robust: bool | None, drift: bool | None, delay: Delay, *, traced: bool = False
    ) -> "Checks":
        """Under a trace nothing can be chosen, so nothing is checked."""
        check_choice("robust", robust, (None, True, False))
        check_choice("drift", drift, (None, True, False))
        if is_auto := isinstance(delay, str):
            check_choice("delay", delay, ("auto",))
        if not traced:
            return cls(robust, drift, delay, traced)
        asked = {"robust=True": robust, "drift=True": drift, 'delay="auto"': is_auto}
        for name in filter(asked.get, asked):
            raise DataError(f"{name} cannot be traced. Leave it out, or fit outside jit.")
        return cls(False, False, delay, traced)

    @property
    def is_delay_auto(self) -> bool:
        return isinstance(self.delay, str)

    def beginning(self, x0: str | None) -> str | None:
        if self.traced and x0 == "rest":
            raise DataError('x0="rest" cannot be traced. Leave it out, or fit outside jit.')
        return "free" if self.traced and x0 is None else x0

    def timed(self, experiment: Experiment, own: Delays) -> Experiment:
        """With the delay that was given, or else with the model's `own`."""
        if self.delay is None or isinstance(self.delay, str):
            return experiment.but(delays=own)
        given = Delays.checked(self.delay, None, experiment.logged[0].nu)
        return experiment.but(delays=own._replace(input_delay=given.input_delay))

    def examined(self, experiment: Experiment, fitter: Fitter[Fitted]) -> Trial[Fitted]:
        """The fit to what is the plant's own in the records. Its experiment says what was not."""
        if self.is_delay_auto:
            trial = with_best_delays(experiment, fitter)
        else:
            trial = fitter.tried(experiment)
        if self.robust is not False:
            trial = without_faults(trial, eager=bool(self.robust))
        if self.drift is not False:
            trial = without_drift(trial, forced=bool(self.drift))
        if self.delay is None and not self.traced:
            trial = with_dead_time_named(trial)
        return trial
