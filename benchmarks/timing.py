"""Clocks for comparisons."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from threadpoolctl import threadpool_limits


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def compare(*contenders: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """Each one's median seconds and last result. They take turns, on one BLAS thread, so all meet the same machine."""
    with threadpool_limits(1):
        runs = [[timed(work) for work in contenders] for _ in range(rounds)]
    return [(median(seconds for seconds, _ in own), own[-1][1]) for own in zip(*runs, strict=True)]


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result from a fresh interpreter, for measuring peak memory."""
    code = f"import json, {function.__module__} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    return json.loads(python(code).splitlines()[-1])


def python(code: str) -> str:
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[1])
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def peak_gigabytes() -> float:
    """This process's own peak, on Linux. getrusage would include its parent's."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9
