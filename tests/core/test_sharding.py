import os
import subprocess
import sys

import places


def test_sharded_code_on_two_devices():
    """JAX counts its devices once, so `sharded.py` gets a process of its own."""
    command = [sys.executable, "-m", "pytest", "-q", places.ROOT / "tests" / "sharded.py"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
