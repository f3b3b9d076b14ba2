"""A job has one BLAS thread wherever it runs, so that its sums round alike."""

import ctypes.util
import os
import subprocess
import sys

import pytest
from support import problem, seeded
from threadpoolctl import threadpool_info, threadpool_limits

IN_A_JOB = """
import ctypes, sys
from pwse_refine.run.workers.in_process import InProcess

library = ctypes.CDLL(sys.argv[1])
pool = InProcess()
pool.submit("job", lambda _: library.omp_get_max_threads())
print(pool.collect(60)[0][1], library.omp_get_max_threads())
"""

AS_NUMPY_LOADS = """
import os, sys
from pwse_refine.cli import main

main.main = lambda: print("numpy" in sys.modules, os.environ["VECLIB_MAXIMUM_THREADS"])
main.entry()
"""


def printed(script, *arguments, **environment):
    call = [sys.executable, "-c", script, *arguments]
    return subprocess.run(call, env=os.environ | environment, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="it needs an OpenMP library")
def test_a_limit_that_is_kept_for_each_thread_reaches_the_job():
    assert printed(IN_A_JOB, ctypes.util.find_library("gomp"), OMP_NUM_THREADS="3") == ["1", "3"]


def test_the_command_limits_accelerate_before_numpy_loads():
    assert printed(AS_NUMPY_LOADS, VECLIB_MAXIMUM_THREADS="4") == ["False", "1"]


def test_a_run_gives_the_user_her_threads_back():
    with threadpool_limits(2):
        before = {own["filepath"]: own["num_threads"] for own in threadpool_info()}
        seeded(problem("paper"), sets="polytope")
        after = {own["filepath"]: own["num_threads"] for own in threadpool_info()}
    assert before.items() <= after.items()
