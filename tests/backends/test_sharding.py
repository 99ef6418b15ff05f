"""Several devices, and several processes."""

import math
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import xcg

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(len(jax.devices("cpu")) < 4, reason="needs four devices"),
]
COLLECTIVE = re.compile(r"= (.*?) (all-\w+|collective-\w+|reduce-scatter)(?:-start)?\(")


def objective(x, weights):
    return jnp.sum(weights * jnp.cosh(x - 1))


def collectives(program):
    """The kinds of traffic between devices, and the most numbers in any one array that travels."""
    shapes, operations = zip(*COLLECTIVE.findall(program.as_text()), strict=True)
    sizes = [
        math.prod(map(int, re.findall(r"\d+", s)))
        for s in re.findall(r"\[(.*?)\]", "".join(shapes))
    ]
    return set(operations), max(sizes)


@pytest.mark.parametrize(
    ("kind", "method", "n"),
    [
        (AxisType.Auto, "auto", 128),
        (AxisType.Explicit, "auto", 4096),
        (AxisType.Auto, "mscg", 4096),
    ],
)
def test_a_sharded_start_stays_sharded_and_only_scalars_travel(kind, method, n):
    mesh = jax.make_mesh((4,), ("x",), (kind,), devices=jax.devices("cpu"))
    sharding = NamedSharding(mesh, PartitionSpec("x"))
    x0, weights = jax.device_put((np.zeros(n), np.linspace(1, 9, n)), sharding)

    def solve(x0, weights):
        return xcg.minimize(objective, x0, (weights,), method=method)

    program = jax.jit(solve).lower(x0, weights).compile()
    for result in (program(x0, weights), *([solve(x0, weights)] if n == 128 else [])):
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-4)
        assert result.x.sharding.is_equivalent_to(sharding, 1)
        assert result.jac.sharding.is_equivalent_to(sharding, 1)

    operations, largest = collectives(program)
    assert operations == {"all-reduce"}
    assert largest <= (11 * 11 if method == "auto" else 1)  # at most the Gram matrix
    assert f"{n}]" not in program.as_text()  # no device holds a whole vector


def test_hidden_sharding_gathers_only_partial_sums():
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,), devices=jax.devices("cpu"))
    weights = jax.device_put(np.ones(100_000), NamedSharding(mesh, PartitionSpec("x")))

    def solve(weights):
        return xcg.minimize(objective, jnp.zeros(100_000), (weights,), method="dk").x

    _, largest = collectives(jax.jit(solve).lower(weights).compile())
    assert largest < 100


@pytest.mark.parametrize("devices", [1, 4])
@pytest.mark.parametrize("shape", [(1024,), (16, 4)])
def test_explicit_axes_with_bounds_on_any_number_of_devices(devices, shape):
    mesh = jax.make_mesh((devices,), ("x",), devices=jax.devices("cpu")[:devices])
    sharding = NamedSharding(mesh, PartitionSpec("x"))
    x0 = jnp.zeros(shape, device=sharding)
    upper = jax.device_put(np.linspace(0, 2, x0.size).reshape(shape), sharding)
    result = xcg.minimize(objective, x0, (1.0,), bounds=(None, upper))
    np.testing.assert_allclose(result.x, np.minimum(upper, 1), atol=1e-4)
    assert result.x.sharding.is_equivalent_to(sharding, len(shape))


PROCESS = """
import sys
import jax, jax.numpy as jnp, numpy as np, xcg
from jax.sharding import NamedSharding, PartitionSpec

address = sys.argv[1]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
sharding = NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x"))
targets = jax.make_array_from_callback((1000,), sharding, np.linspace(0, 1, 1000).__getitem__)
result = xcg.minimize(lambda x, c: jnp.sum(jnp.cosh(x - c)), 0 * targets, (targets,))
(mine,), (wanted,) = result.x.addressable_shards, targets.addressable_shards
print("outcome", result.success, mine.data.shape, np.allclose(mine.data, wanted.data, atol=1e-4))
jax.distributed.shutdown()
"""


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", PROCESS, address, str(rank)],
            env=environment | {"JAX_PLATFORMS": "cpu"}, stdout=subprocess.PIPE, text=True,
        )
        for rank in range(2)
    ]  # fmt: skip
    try:
        for process in processes:
            assert "outcome True (500,) True" in process.communicate(timeout=180)[0]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
