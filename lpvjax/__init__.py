"""Identify linear parameter-varying state-space models from measured data."""

import os
import sys

# `python -m lpvjax` imports this file before its own, and Ctrl-C must work during the wait for JAX.
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv) :][:1] in (["lpvjax"], ["-mlpvjax"]):
    import _lpvjax_launcher

    _lpvjax_launcher.exit_on_interrupt()

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from lpvjax import plots as plots
from lpvjax import studies as studies
from lpvjax.analysis.continuous import Continuous as Continuous
from lpvjax.analysis.continuous import to_continuous as to_continuous
from lpvjax.analysis.residuals import ResidualTest as ResidualTest
from lpvjax.analysis.response import frequency_response as frequency_response
from lpvjax.analysis.response import frozen_poles as frozen_poles
from lpvjax.analysis.stability import Stability as Stability
from lpvjax.analysis.stability import stability as stability
from lpvjax.analysis.validation import Validation as Validation
from lpvjax.analysis.validation import validate as validate
from lpvjax.control.certificate import Certificate as Certificate
from lpvjax.control.controller import ClosedLoop as ClosedLoop
from lpvjax.control.controller import Controller as Controller
from lpvjax.control.design import design_controller as design_controller
from lpvjax.control.kalman import kalman as kalman
from lpvjax.control.tracker import Tracker as Tracker
from lpvjax.control.tracking import Tracking as Tracking
from lpvjax.core.cache import keep_compiled_code as keep_compiled_code
from lpvjax.core.errors import DataError as DataError
from lpvjax.core.errors import FitError as FitError
from lpvjax.core.errors import LPVError as LPVError
from lpvjax.core.errors import LPVWarning as LPVWarning
from lpvjax.core.version import __version__ as __version__
from lpvjax.data.faults import Fault as Fault
from lpvjax.data.record import Data as Data
from lpvjax.data.scores import Scores as Scores
from lpvjax.data.scores import score as score
from lpvjax.estimation.grey_box.estimate import estimate as estimate
from lpvjax.estimation.grey_box.result import Estimate as Estimate
from lpvjax.estimation.input_output.fit import IOFit as IOFit
from lpvjax.estimation.input_output.fit import fit_io as fit_io
from lpvjax.estimation.moving_average.fit import MAXFit as MAXFit
from lpvjax.estimation.moving_average.fit import fit_max as fit_max
from lpvjax.estimation.moving_average.ho_kalman import Realization as Realization
from lpvjax.estimation.moving_average.ho_kalman import ho_kalman as ho_kalman
from lpvjax.estimation.moving_average.loss import Ridge as Ridge
from lpvjax.estimation.reduce import Reduction as Reduction
from lpvjax.estimation.reduce import reduce as reduce
from lpvjax.estimation.selection.identify import identify as identify
from lpvjax.estimation.selection.result import Identification as Identification
from lpvjax.estimation.selection.search import Search as Search
from lpvjax.estimation.selection.search import SearchResult as SearchResult
from lpvjax.estimation.self_scheduled.fit import SelfScheduledFit as SelfScheduledFit
from lpvjax.estimation.self_scheduled.fit import fit_self_scheduled as fit_self_scheduled
from lpvjax.estimation.state_space.fisher import fisher_information as fisher_information
from lpvjax.estimation.state_space.refine import Refinement as Refinement
from lpvjax.estimation.state_space.refine import refine as refine
from lpvjax.estimation.state_space.uncertainty import Uncertainty as Uncertainty
from lpvjax.estimation.state_space.uncertainty import uncertainty as uncertainty
from lpvjax.estimation.train import Training as Training
from lpvjax.estimation.train import train as train
from lpvjax.estimation.update import Update as Update
from lpvjax.estimation.update import update as update
from lpvjax.io.models import export as export
from lpvjax.io.models.saving import load as load
from lpvjax.io.models.saving import save as save
from lpvjax.io.tables.reader import read as read
from lpvjax.models.bases import Basis as Basis
from lpvjax.models.bases import PiecewiseLinear as PiecewiseLinear
from lpvjax.models.bases import Polynomial as Polynomial
from lpvjax.models.forecast import Band as Band
from lpvjax.models.grey_box import GreyBox as GreyBox
from lpvjax.models.input_output import LPVIO as LPVIO
from lpvjax.models.lpvmax import LPVMAX as LPVMAX
from lpvjax.models.lpvss import LPVSS as LPVSS
from lpvjax.models.self_scheduled import SelfScheduled as SelfScheduled
from lpvjax.numerics.levenberg import Status as Status
from lpvjax.studies.chain import Chain as Chain
from lpvjax.studies.chain import ChainResult as ChainResult
from lpvjax.studies.fleet import Failure as Failure
from lpvjax.studies.fleet import identify_batch as identify_batch
from lpvjax.studies.monte_carlo import monte_carlo as monte_carlo
from lpvjax.studies.study import Study as Study
