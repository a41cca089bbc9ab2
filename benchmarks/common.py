"""What the benchmarks share. Importing this turns 64-bit mode on."""

import os
import platform
import time
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def timed(fn, *args):
    """The seconds that `fn(*args)` takes, and what it returns."""
    start = time.perf_counter()
    value = jax.block_until_ready(fn(*args))
    return time.perf_counter() - start, value


def table(title, header, rows):
    """Print a Markdown table, each row as soon as it is known, and return the rows."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    kept = []
    for row in rows:
        kept.append(row)
        print(f"| {' | '.join(map(text, row))} |", flush=True)
    return kept


def text(cell):
    if not isinstance(cell, float):
        return "–" if cell is None else str(cell)
    return f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}"


def machine():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].split(":")[1].strip() if names else cpu
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{cpu}, {CORES} cores; JAX runs on: {device}; {versions}"
