"""What one evaluation costs the host on a GPU, on the stand-in: `python -m tests.support.gpu_pass`.

These are counts, and times of the host alone. None is a time of a GPU.
"""

import itertools
import re
import statistics
import sys
import time
import types
from typing import NamedTuple

import numpy as np

import xcg
from tests.support import cuda

SOLVES = {"auto": {}, "auto, bounds": {"bounds": (0.5, 2)}, "mscg": {"method": "mscg"}}
PASSES = 16


class Traffic(NamedTuple):
    """From each call of the objective to the next, once the solve is under way."""

    calls: list  # of xcg's Python
    launches: list
    reads: list
    bytes_read: list
    is_pinned: bool


def quartic(x):
    weights, centres = np.linspace(1, 100, len(x)), np.linspace(0, 3, len(x))
    return np.array(weights @ (x - centres) ** 4 / 4), weights * (x - centres) ** 3


def on_cupy(x):
    """Its own transfers are not counted."""
    cupy, device = cuda.cupy(), cuda.stand_in()
    before = len(device.launches), device.reads, device.last_read, device.recorded
    device.recorded = None
    answer = tuple(map(cupy.asarray, quartic(x.get())))
    del device.launches[before[0] :]
    device.reads, device.last_read, device.recorded = before[1:]
    return answer


def traffic(x0, objective=on_cupy, **options):
    device, marks, calls = cuda.stand_in(), [], itertools.count()

    def profile(frame, event, argument):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("xcg"):
            next(calls)

    def marking(x):
        marks.append(
            (next(calls) - len(marks), len(device.launches), device.reads, device.last_read)
        )
        return objective(x)

    sys.setprofile(profile)
    try:
        xcg.minimize(marking, x0, **{"jac": True, "maxfev": PASSES} | options)
    finally:
        sys.setprofile(None)
    sizes, pinned = zip(*(mark[3] for mark in marks[3:]), strict=True)
    return Traffic(
        *np.diff([mark[:3] for mark in marks[2:]], axis=0).T.tolist(), sizes, all(pinned)
    )


def host_seconds(n, **options):
    """For a pass of a solve whose reads are replayed, and for a bare pass. No kernel runs."""
    from xcg_backends.cupy.gpu import CupyGpu
    from xcg_backends.cupy.kernels import Variant

    cupy, device = cuda.cupy(), cuda.stand_in()
    x0, answer, times = cupy.asarray(np.ones(n)), on_cupy(cupy.asarray(np.ones(n))), []
    options |= {"jac": True, "maxfev": PASSES}
    xcg.minimize(on_cupy, x0, **options)
    device.recorded = reads = []
    xcg.minimize(on_cupy, x0, **options)
    kernels, buffers = Variant(64, None, False, False).compiled(), CupyGpu(x0.device).buffers(99, 8)
    device.recorded, stream, bare = None, cupy.cuda.get_current_stream(), []
    for _ in range(100):
        device.replayed, marks = iter(reads), []
        xcg.minimize(lambda x, m=marks: m.append(time.perf_counter()) or answer, x0, **options)
        times += np.diff(marks[2:]).tolist()
        device.replayed = itertools.repeat(reads[-1])
        for _ in range(PASSES):
            began = time.perf_counter()
            kernels["measure"]((8,), (256,), (buffers.argument,), 0, stream)
            kernels["join"]((1,), (256,), (buffers.argument,), 0, stream)
            buffers.totals.copy_to_host_async(buffers.on_host.ptr, len(reads[-1]), stream)
            stream.synchronize()
            kernels["update_vectors"]((8,), (256,), (buffers.argument,), 0, stream)
            bare.append(time.perf_counter() - began)
    device.replayed = None
    return statistics.median(times), statistics.median(bare)


def list_seconds(count):
    """The host's time for a pass on a list of tensors: of `minimize`, and of the optimizer."""
    import torch

    import xcg_backends.choose

    device, stream = cuda.stand_in(), types.SimpleNamespace(cuda_stream=77)
    xcg_backends.choose._cupy_can_reach = lambda device: True
    torch.cuda.current_stream = lambda device: stream
    x0 = [
        torch.ones(20, 120 // count).double() if k % 2 else torch.ones(2400 // count).double()
        for k in range(count)
    ]
    answers, times = [], ([], [])

    def fun(tensors):
        f, g = quartic(torch.cat([t.detach().flatten() for t in tensors]).numpy())
        parts = torch.from_numpy(g).chunk(count)
        answers.append((torch.tensor(f), [p.view(t.shape) for p, t in zip(parts, x0, strict=True)]))
        return answers[-1]

    def by_minimize(fun):
        xcg.minimize(fun, x0, jac=True, maxfev=PASSES, method=xcg.method(memory=3))

    def by_optimizer(fun):
        weights = [t.clone().requires_grad_() for t in x0]

        def closure():
            f, gradients = fun(weights)
            for w, g in zip(weights, gradients, strict=True):
                w.grad = g
            ends.append(time.perf_counter())
            return f

        xcg.torch_optimizer(weights, max_eval=PASSES, method=xcg.method(memory=3)).step(closure)

    for solve, found in zip((by_minimize, by_optimizer), times, strict=True):
        ends = []
        solve(fun)
        answers.clear()
        device.recorded = reads = []
        solve(fun)
        device.recorded = None
        for _ in range(50):
            device.replayed, marks, ends, given = iter(reads), [], [], iter(answers)
            solve(lambda _, m=marks, given=given: m.append(time.perf_counter()) or next(given))
            found += np.subtract(marks[4:], (ends or marks)[3:-1]).tolist()
        device.replayed = None
    return map(statistics.median, times)


class Resources(NamedTuple):
    """The most that a thread of any kernel in a module takes."""

    registers: int
    local_bytes: int  # of stack, spills included


def resources(source, architecture):
    from xcg_backends.cupy.kernels import OPTIONS

    nvrtc = cuda.cupy().cuda.nvrtc
    program = nvrtc.createProgram(source, "xcg.cu", (), ())
    nvrtc.compileProgram(
        program, [f"-arch=sm_{architecture}", "--ptxas-options=-v", "-ftz=true", *OPTIONS]
    )
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    log, patterns = (
        nvrtc.getProgramLog(program),
        (r"(\d+) registers", r"(\d+) bytes (?:stack|spill)"),
    )
    return Resources(*(max(map(int, re.findall(pattern, log))) for pattern in patterns))


if __name__ == "__main__":
    cupy = cuda.cupy()
    from xcg.running.host import learning
    from xcg_backends.cupy.kernels import Variant

    learning.SMALLEST_SIZE = np.inf  # its tries are not passes
    print("solve | calls | launches | reads | bytes read | pinned | host, us | bare, us | ratio")
    for name, options in (SOLVES | {"auto, identity": {"precondition": lambda g: g}}).items():
        *counts, is_pinned = traffic(cupy.asarray(np.ones(2001)), **options)
        own, bare = host_seconds(2001, **options)
        times = f"{1e6 * own:.1f}", f"{1e6 * bare:.1f}", f"{own / bare:.2f}"
        print(name, *map(max, counts), is_pinned, *times, sep=" | ")
    for count in (1, 20):
        own, optimizer = (f"{1e6 * seconds:.0f}" for seconds in list_seconds(count))
        print(f"a list of {count}: {own} us for a pass of minimize, {optimizer} of the optimizer")
    forms = itertools.product((32, 64), (None, 32, 64), (False, True), (False, True))
    sources = [Variant(*form).source() for form in forms if (form[1] or 0) <= form[0]]
    forms = itertools.product((32, 64), (False, True), (False, True))
    sources += [Variant(bits, None, *form, operator=True).source() for bits, *form in forms]
    spilled = (resources(code, sm).local_bytes for code in sources for sm in (80, 90))
    print("bytes spilled:", max(spilled))
