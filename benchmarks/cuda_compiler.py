"""Compile for an NVIDIA card that is not there, and count what the program would do.

Nothing runs. The counts are read from the scheduled HLO, in which every instruction that computes
or copies is one launch.
"""

import dataclasses
import math
import os
import re
import time

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plugin would look for a card

import jax
from jax.experimental import topologies

CARDS = {
    "H100": {
        "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "memory_bandwidth": 3_352_320_000_000,
        "l2_cache_size": 50 * 2**20,
        "shared_memory_per_core": 228 * 1024,
        "shared_memory_per_block_optin": 227 * 1024,
    },
    "A100": {
        "cuda_compute_capability": "{ major: 8 }",
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "memory_bandwidth": 2_039_000_000_000,
        "l2_cache_size": 40 * 2**20,
        "shared_memory_per_core": 164 * 1024,
        "shared_memory_per_block_optin": 163 * 1024,
    },
}
BOTH_CARDS = {
    "device_memory_size": 79 * 2**30,
    "shared_memory_per_block": 48 * 1024,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
    "compile_time_toolkit_version": '"13.0.0"',
    "dnn_version": '"9.10.0"',
}
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([\w-]+)\((.*?)\)(?:, (.*))?$")


@dataclasses.dataclass
class Counts:
    """A loop of unknown length counts as one trip, and a conditional as all its branches."""

    launches: int = 0
    bytes: int = 0  # the sizes of every launch's operands and results
    open_loops: int = 0
    waits: int = 0  # for the host, to test an open loop or choose a branch
    seconds: float = 0.0  # to compile


def _sizes(shape):
    """The bytes of each array in an HLO type."""
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return [int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", n))) for bits, n in arrays]


def _computations(hlo):
    blocks = re.findall(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)+)\}", hlo, re.MULTILINE)
    return {
        "ENTRY" if entry else name: [
            INSTRUCTION.match(line).groups("") for line in body.splitlines()
        ]
        for entry, name, body in blocks
    }


def _walk(computations, name, times, counts):
    sizes = {result: _sizes(shape) for result, shape, *_ in computations[name]}
    for result, _, kind, operands, details in computations[name]:
        if kind in FREE or kind.endswith("-done"):
            continue
        if kind not in ("while", "conditional", "call"):
            used = re.findall(r"%([\w.-]+)(?:#(\d+))?", operands)
            read = sum(sizes[a][int(part)] if part else sum(sizes[a]) for a, part in used)
            counts.launches += times
            counts.bytes += times * (read + sum(sizes[result]))
            continue
        inner = [called for called in re.findall(r"%([\w.-]+)", details) if called in computations]
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', details):
            body = re.search(r"body=%([\w.-]+)", details)[1]  # a known count needs no test
            _walk(computations, body, times * int(known[1]), counts)
            continue
        counts.open_loops += kind == "while"
        counts.waits += times * (kind != "call")
        for called in inner:
            _walk(computations, called, times, counts)


def device(card):
    fields = " ".join(f"{name}: {value}" for name, value in (CARDS[card] | BOTH_CARDS).items())
    name = f'"NVIDIA {card}"'
    config = f'gpu_device_info {{ name: {name} {fields} }} platform_name: "CUDA" '
    config += f"device_description_str: {name}"
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")


def compiled(card, fn, *shapes):
    whole = jax.NamedSharding(jax.sharding.Mesh(device(card).devices, "card"), jax.P())
    inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=whole), shapes)
    return jax.jit(fn).lower(*inputs).compile()


def counted(card, fn, *shapes):
    """The counts of `jit(fn)` on that card, for inputs of these shapes."""
    start, counts = time.perf_counter(), Counts()
    hlo = compiled(card, fn, *shapes).as_text()
    counts.seconds = time.perf_counter() - start
    _walk(_computations(hlo), "ENTRY", 1, counts)
    return counts
