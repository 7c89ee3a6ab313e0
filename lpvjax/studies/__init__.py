"""Example systems, excitation signals and Monte Carlo studies."""

from lpvjax.studies.monte_carlo import trial as trial
from lpvjax.studies.signals import binary as binary
from lpvjax.studies.signals import experiment as experiment
from lpvjax.studies.signals import multisine as multisine
from lpvjax.studies.signals import white as white
from lpvjax.studies.systems import benchmark_system as benchmark_system
from lpvjax.studies.systems import random_system as random_system
