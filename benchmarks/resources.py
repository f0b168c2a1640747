"""The bound on memory, and the first call."""

import json
import os
import subprocess
import sys
import tempfile

from harness import HERE, table, use_one_core

MEMORY = """
import cases, harness, resource
case = cases.hydrogen(1024, {steps})
seconds = harness.iteration_seconds(case, {repeats}, max_memory={limit}, check_step=True)
print([float(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000])
"""
FIRST_CALL = """
import cases, harness, qutip_tdoct as tdoct
case = {case}
print(harness.seconds(lambda: tdoct.optimize_td_target(**case, options={{"max_iter": 1}})))
"""


def in_new_process(code, **environment):
    command, environment = [sys.executable, "-c", code], {**os.environ, **environment}
    return json.loads(subprocess.check_output(command, cwd=HERE, env=environment))


def memory():
    first = None
    for steps, limit, repeats in ((80000, None, 3), (80000, 200e6, 2), (800000, 200e6, 1)):
        seconds, peak = in_new_process(MEMORY.format(steps=steps, limit=limit, repeats=repeats))
        first = first or seconds / steps
        yield steps, limit and "200e6", peak, seconds, seconds / steps / first


def first_calls():
    for name, case in {
        "two levels": "cases.two_level(steps=4000)",
        "dense": "cases.final_time(16, 100, 0.1)",
        "sparse": "cases.chain(7)",
        "grid": "cases.hydrogen(512, 4000)",
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            code = FIRST_CALL.format(case=case)
            yield name, *(in_new_process(code, NUMBA_CACHE_DIR=cache) for _ in range(2))


use_one_core()
table("First call", ["backend", "new install, s", "later process, s"], first_calls())
table(
    "Hydrogen on 1,024 points",
    ["steps", "max_memory", "peak of the process, MB", "iteration, s", "time a step, relative"],
    memory(),
)
