"""All that a compiled program depends on, apart from its own inputs."""

import functools
import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np

from jax_meabc import backend
from jax_meabc.host_calls.workers import usable_cores

FLAG_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "TF_XLA_FLAGS")
# The entries of /proc/cpuinfo that name a processor and its instructions, on x86 and on Arm.
CPU_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


def _digest_source() -> str | None:
    """Return the digest of this package's source, or None if that cannot be read."""
    root = Path(__file__).parent.parent
    try:
        files = [(str(p.relative_to(root)), p.read_bytes()) for p in sorted(root.rglob("*.py"))]
    except OSError:
        return None
    digest = hashlib.sha256()
    for name, content in files:
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest() if files else None


def _read_flags() -> list[str | None]:
    return [os.environ.get(name) for name in FLAG_VARIABLES]


# The source is read on import, because a later edit does not change the code that runs. XLA reads
# its flags once, at a time that is unknown here, so they count both now and at each use.
_SOURCE = _digest_source()
_FIRST_FLAGS = _read_flags()


@functools.cache
def _describe_processor() -> str | None:
    """Return the processor's model and instruction sets, or None if they are unknown."""
    try:
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.run(command, capture_output=True, check=True, text=True).stdout
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except (OSError, subprocess.SubprocessError):
        return None
    return "\n".join(sorted({line for line in lines if line.startswith(CPU_FIELDS)})) or None


def describe_environment() -> str | None:
    """Return our source, the versions, the settings and the processor; None if one is unknown."""
    processor = _describe_processor()
    accelerators = backend.describe_accelerators()
    if _SOURCE is None or processor is None or accelerators is None:
        return None
    versions = (sys.version, np.__version__, jax.__version__, jaxlib.__version__)
    settings = (sorted(jax.config.values.items()), _FIRST_FLAGS, _read_flags())
    machine = (platform.machine(), processor, usable_cores(), jax.default_backend(), accelerators)
    return repr((_SOURCE, versions, settings, machine))
