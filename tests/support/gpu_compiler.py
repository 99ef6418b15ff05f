"""Prints, as JSON, what the loops of some solves hold once XLA has compiled them for an A100."""

import functools
import json
import re

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import xcg

A100 = {
    "threads_per_block_limit": 1024, "threads_per_warp": 32, "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49152, "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936, "core_count": 108, "fpus_per_core": 64,
    "clock_rate_ghz": 1.41, "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535, "memory_bandwidth": 2039 * 10**9, "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30, "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536, "cuda_compute_capability": "{ major: 8 }",
}  # fmt: skip
SOLVES = {
    "mscg": (10**6, "float64", {"method": "mscg"}),
    "mscg, bounds": (10**6, "float64", {"method": "mscg", "bounds": (0, 2)}),
    "auto": (10**6, "float64", {}),
    "auto, bounds": (10**6, "float64", {"bounds": (0, 2)}),
    "auto, preconditioned": (
        10**6,
        "float64",
        {"precondition": lambda g: g / 200, "bounds": (0, 2)},
    ),
    "auto, n = 4000": (4000, "float32", {}),
    "auto, n = 100": (100, "float32", {}),
}


def chained_rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def counts_in_largest_loop(text):
    """(waits, kernels), with everything that the loop calls."""
    computations, name = {}, None
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            name = line.removeprefix("ENTRY ").split()[0].lstrip("%")
        computations.setdefault(name, []).append(line)

    def count(line):
        found = re.search(r" (while|conditional|call|fusion|custom-call|copy)\(", line)
        if found is None or found[1] in ("fusion", "custom-call", "copy"):
            return 0, int(found is not None)
        called = [name for name in re.findall(r"%([\w.\-]+)", line) if name in computations]
        inner = [count(row) for name in called for row in computations[name][1:]]
        return (found[1] != "call") + sum(w for w, _ in inner), sum(k for _, k in inner)

    return max((count(line) for line in text.splitlines() if " while(" in line), key=lambda c: c[1])


def report(device, n, dtype, options):
    start = jax.ShapeDtypeStruct((n,), dtype, sharding=jax.sharding.SingleDeviceSharding(device))
    lowered = jax.jit(functools.partial(xcg.minimize, chained_rosenbrock, **options)).lower(start)
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    waits, kernels = counts_in_largest_loop(
        lowered.compile({"xla_gpu_autotune_level": 0}).as_text()
    )
    loose = sum("[HIGHEST, HIGHEST]" not in line for line in products)
    return {"waits": waits, "kernels": kernels, "loose products": loose}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f'gpu_device_info {{ {facts} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }} '
        'device_description_str: "A100"'
    )
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    print(json.dumps({name: report(topology.devices[0], *how) for name, how in SOLVES.items()}))
