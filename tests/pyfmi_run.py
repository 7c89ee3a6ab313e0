"""Run an FMU in PyFMI: get, set, step. The inputs and the outputs go as JSON through the pipes."""

import json
import sys

from pyfmi import load_fmu

job = json.load(sys.stdin)
unit = load_fmu(job["path"], log_file_name=job["path"] + ".log")
unit.setup_experiment(start_time=0.0)
unit.set(job["inputs"], job["values"][0])
unit.initialize()
outputs = []
for k, values in enumerate(job["values"]):
    outputs.append([float(value[0]) for value in unit.get(job["outputs"])])
    unit.set(job["inputs"], values)
    state = unit.get_fmu_state()
    unit.do_step(k * job["dt"], 3 * job["dt"])
    unit.set_fmu_state(state)
    unit.free_fmu_state(state)
    unit.do_step(k * job["dt"], job["dt"])
json.dump(outputs, sys.stdout)
