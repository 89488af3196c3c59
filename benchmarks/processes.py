"""Running one measurement in a process of its own, so that its peak memory is its own too."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def measure(command, job):
    """Run ``command JOB.json RESULT.json``, and return the result with the peak memory added."""
    with tempfile.TemporaryDirectory() as folder:
        job_file, result_file, log = (Path(folder, name) for name in ("job", "result", "log"))
        job_file.write_text(json.dumps(job))
        with log.open("w") as output:
            arguments = [*map(str, command), job_file, result_file]
            process = subprocess.Popen(
                arguments, stdout=output, stderr=output, env=os.environ | ONE_THREAD
            )
            _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(log.read_text()[-500:])
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return json.loads(result_file.read_text()) | {"MiB": usage.ru_maxrss // unit}


def in_python(function, **job):
    """Call a function of ``workers.py`` through ``measure``."""
    return measure([sys.executable, Path(__file__).with_name("workers.py"), function], job)
