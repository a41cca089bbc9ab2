"""The one XLA setting that matters on a CPU."""

import os

OPTIONS = "--xla_backend_extra_options="
THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def enable_fast_cpu_loops() -> None:
    """Let XLA compile each `while` loop on a CPU as one kernel, in this whole process.

    Call it before JAX computes anything: XLA reads its flags once. It matters before JAX 0.12,
    chiefly for `run` inside your own `jit` or `vmap`.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if THRESHOLD in flags:
        return
    setting = f"{OPTIONS}{THRESHOLD}=1000000000"
    merged = flags.replace(OPTIONS, f"{setting},") if OPTIONS in flags else f"{flags} {setting}"
    os.environ["XLA_FLAGS"] = merged.strip()
