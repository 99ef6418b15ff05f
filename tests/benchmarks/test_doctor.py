"""`xcg doctor`, with and without `--full`."""

import contextlib
import json
import os
import sys
import time
import types
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.support import cuda
from tests.support.libraries import to_numpy
from xcg_backends.sweeps import Storage
from xcg_benchmarks.commands import doctor
from xcg_benchmarks.errors import require
from xcg_benchmarks.running import platforms
from xcg_benchmarks.workstation import (
    agreement,
    batches,
    contests,
    items,
    passes,
    plan,
    races,
    session,
)
from xcg_benchmarks.workstation.items import WrongResult
from xcg_benchmarks.workstation.summary import summary

NUMPY = platforms.platform("numpy")
GRID = contests.Race("obstacle", 12)


@pytest.fixture
def with_cupy(monkeypatch):
    for name, value in cuda.environment().items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def numpy_alone(monkeypatch):
    """A machine with no GPU, at small sizes."""
    monkeypatch.setattr(doctor, "gpu_name", lambda: "")
    monkeypatch.setattr(plan, "ON_GPU", ())
    monkeypatch.setattr(plan, "ON_CPU", ("numpy",))
    monkeypatch.setitem(plan.SIZES, "cpu", plan.SIZES["emulated"])


def results(name="doctor.json"):
    return json.loads(Path(name).read_text(), parse_constant=pytest.fail)


@pytest.mark.slow
def test_doctor(xcg, with_cupy):
    lines = dict(line.split(maxsplit=1) for line in xcg("doctor").splitlines())
    assert all(lines[name].startswith("works on") for name in ("numpy", "jax-cpu", "cupy"))
    assert lines["jax-gpu"].startswith("works on") or "pip install" in lines["jax-gpu"]
    assert "a pass takes" in lines["cupy"] and "of a copy's bandwidth" in lines["cupy"]


@pytest.mark.slow
@pytest.mark.skipif(bool(platforms.gpu_name()), reason="on a GPU, run the command itself")
def test_the_full_check_on_the_stand_in(xcg, with_cupy):
    printed = xcg("doctor --full --out found.json")
    assert "no GPU" in printed and "stand-in" in printed and len(printed.splitlines()) < 50
    found = results("found.json")["items"]
    on_cupy = [item for item in found if item["backend"] == "cupy"]
    assert {item["outcome"] for item in on_cupy} == {"ok"}
    assert {item["section"] for item in on_cupy} == set(plan.SECTIONS)
    assert (on_cupy[0]["kind"], on_cupy[0]["sweeps"]) == ("emulated", "CUDA kernels")
    packages = {"PyTorch's LBFGS": "torch", "optax's lbfgs": "optax"}
    entrants = {name for name in races.ENTRANTS if find_spec(packages.get(name, "xcg"))}
    assert {item["name"] for item in found if "has_reached" in item} == entrants


def test_the_full_check_with_no_gpu(xcg, numpy_alone):
    assert "no GPU" in xcg("doctor --full")
    found = results()
    assert found["is_finished"] and {item["outcome"] for item in found["items"]} == {"ok"}
    assert {item["section"] for item in found["items"]} == set(plan.SECTIONS)
    assert "--overwrite" in xcg("doctor --full", code=2) and results() == found
    assert "add --full" in xcg("doctor --out other.json", code=2)


def wrong(on, *arguments):
    raise WrongResult("as planted")


def test_a_wrong_result_fails_the_full_check(xcg, numpy_alone, monkeypatch):
    monkeypatch.setattr(passes, "same_bits", wrong)
    assert "WRONG on numpy (bits, the same bits): as planted" in xcg("doctor --full", code=1)
    assert results()["items"][-1]["outcome"] == "ok"


def test_an_idle_gpu_fails_the_full_check(xcg, numpy_alone, monkeypatch):
    monkeypatch.setattr(doctor, "gpu_name", lambda: "GPU 0")
    monkeypatch.setattr(plan, "ON_GPU", ("jax-gpu",))
    monkeypatch.setattr(plan, "ENDS", [0] * len(plan.ENDS))
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    printed = xcg("doctor --full", code=int(sys.platform != "win32" or bool(find_spec("cupy"))))
    assert "No backend can use GPU 0" in printed and "no time was left" in printed


def test_beside_a_gpu_the_sizes_are_large_and_jax_compiles_everything_ahead(tmp_path, monkeypatch):
    """No item runs. Each gets an answer as from a GPU that is ten times as fast as its peers."""
    calls = []

    def answer(self, backend, call, patience=None):
        calls.append((backend, *call))
        if call[0] is plan._kind:
            return {
                "outcome": "ok",
                "device": "",
                "kind": "gpu" if backend in plan.ON_GPU else "cpu",
            }
        numbers = "copy_gigabytes_per_second least target n arrays microseconds share members"
        time = 1 if call[0] is races.raced and races.is_xcg(call[2]) else 10
        flags = {"outcome": "ok", "sweeps": "", "changed_stream": True, "has_reached": True}
        return dict.fromkeys(numbers.split(), 1) | flags | {"time": time}

    monkeypatch.setattr(session.Session, "ask", answer)
    monkeypatch.setattr(session.Session, "start", lambda self, backend: None)
    monkeypatch.setattr(session.Session, "write", lambda self: None)
    plan.Plan(checking := session.Session(tmp_path, {}), set()).run()
    assert {item["backend"] for item in checking.items} == {*plan.ON_GPU, "numpy"}
    assert ("cupy", passes.same_bits, 2**24) in calls
    assert ("torch", batches.timed_batch, 10**6) in calls
    (ahead,) = (call[2] for call in calls if call[1] is items.begin)
    raced = {call[2:4] for call in calls if call[:2] == ("jax-gpu", races.raced)}
    assert raced == {call[1:] for call in ahead if call[0] is races.warmed_up}
    assert {race for race, _ in raced} == set(contests.RACES)
    printed = " ".join(summary(checking.items).split())
    assert "no GPU" not in printed
    assert "xcg on cupy 1 s, PyTorch's LBFGS on torch 10 s, so 10.0 times as fast" in printed


def test_a_program_that_had_no_turn_to_compile_is_made_by_its_own_item(monkeypatch):
    def slowly(on, number):
        time.sleep(0.3)
        return made.append(number) or number

    made = []
    monkeypatch.setattr(items, "side_by_side", lambda: 1)
    items.begin(NUMPY, [(slowly, 1), (slowly, 2), (slowly, 3)])
    assert items.wait_for_all(NUMPY, 0)["programs_left"] == 3 - len(made) > 0
    assert [items.ahead_of_time(slowly, NUMPY, k) for k in (1, 2, 3)] == made == [1, 2, 3]


@pytest.mark.slow
def test_a_process_that_grows_is_not_replaced(tmp_path):
    def growing(on):
        vars(np).setdefault("held", []).append(np.ones(2**24))
        time.sleep(1.1)  # loky looks once a second
        return {"process": os.getpid()}

    with contextlib.closing(session.Session(tmp_path / "doctor.json", {})) as checking:
        assert len({checking.ask("numpy", (growing,), 30)["process"] for _ in range(5)}) == 1


def test_a_crash_a_hang_or_a_lack_costs_one_item(tmp_path, monkeypatch):
    path, calls = tmp_path / "doctor.json", {
        "the process died": lambda on: os._exit(1),
        "it does not fit": lambda on: np.zeros(2**55),
        "pip install no_such": lambda on: require("no_such"),
        "ZeroDivisionError": lambda on: 1 / 0,
    }  # fmt: skip
    with contextlib.closing(session.Session(path, {})) as checking:
        checking.begin_section("faults", 1.0)
        for reason, call in calls.items():
            checking.run("numpy", "an item", call)
            assert reason in results(path)["items"][-1]["reason"]
        outcomes = [item["outcome"] for item in results(path)["items"]]
        assert outcomes == ["failed", "skipped", "skipped", "failed"]
        hang = (lambda on: time.sleep(999),)
        assert checking.ask("numpy", hang, patience=0.1)["outcome"] == "failed"
        checking.run("numpy", "the next", lambda on: {"share": np.nan})
        assert results(path)["items"][-1]["share"] is None and not results(path)["is_finished"]
        monkeypatch.setattr(session, "TOTAL_SECONDS", checking.seconds + 0.5)
        assert checking.ask("numpy", hang)["reason"] == session.NO_TIME


@pytest.mark.parametrize(
    ("item", "arguments", "message"),
    [
        (agreement.compared, ("auto in float64", 100), "auto in float64 is 1e-02 from"),
        (passes.same_bits, (100,), "other bits the second time"),
        (batches.timed_batch, (20,), "claim a success"),
    ],
)
def test_a_device_that_goes_wrong_is_found(item, arguments, message):
    errors = iter(np.arange(1, 9) / 100)
    on = replace(NUMPY, get=lambda x: x if x.dtype == bool else x + next(errors))
    with pytest.raises(WrongResult, match=message):
        item(on, *arguments)


def test_a_race_is_judged_from_outside():
    found = races.target_for(NUMPY, GRID, 60)
    goal, least = races.Goal(found["target"], 60), found["least"]
    for name in races.entrants_for("numpy", GRID):
        assert least <= races.raced(NUMPY, GRID, name, goal, least)["f"] <= goal.target
    with pytest.raises(WrongResult, match="claims the target"):
        races.raced(replace(NUMPY, get=lambda x: x + 0.01), GRID, "xcg", goal, least)
    with pytest.raises(WrongResult, match="gave up"):
        races.raced(NUMPY, GRID, "xcg", races.Goal(least - 1, 60), least - 2)


@pytest.mark.parametrize("race", contests.RACES, ids=lambda race: race.title)
def test_every_race_can_be_set_up(race):
    contest = contests.contest_for(race._replace(side=8))
    assert np.isfinite(contest.value(contest.start))


def test_the_network_for_poissons_equation_has_the_right_derivatives():
    contest, step = contests.contest_for(contests.Race("poisson", 4)), 1e-4
    a, b, c, d, e, f = contest.start
    x = np.linspace(-1, 1, 4 * contests.POINTS_PER_NEURON)[:, None]
    left, u, right = (np.tanh(np.tanh((x + h) @ a + b) @ c + d) @ e + f for h in (-step, 0, step))
    misfit = (left - 2 * u + right) / step**2 + np.pi**2 * np.sin(np.pi * x)
    expected = np.mean(misfit**2) + np.sum(u[[0, -1]] ** 2)
    assert contest.value(contest.start) == pytest.approx(expected, rel=1e-5)


def test_the_bytes_of_a_pass_are_those_in_the_manual():
    storages = Storage(), Storage(2, diagonal=True, float32_pairs=True)
    assert [sum(passes.bytes_moved(each, 10**6, 8)) for each in storages] == [96e6, 156e6]


@pytest.mark.slow
def test_the_items_run_on_torchs_cuda_tensors(stand_in, cuda_torch):
    """In a process of its own, PyTorch would have only the CPU."""
    on = platforms.Platform(
        "a stand-in", "emulated", lambda a: cuda_torch.tensor(a, device="cuda"), to_numpy
    )
    sizes, network = plan.SIZES["emulated"], contests.Race("regression", 4, "float32")
    assert plan.described(on)["sweeps"] == "CUDA kernels"
    for name in ("auto in float64", "a preconditioner", "a callback", "the optimizer"):
        agreement.compared(on, name, sizes.checked)
    passes.same_bits(on, sizes.bits)
    assert passes.bandwidth_shares(on, "bounds", "float32", sizes.bandwidth, sizes.passes)["share"]
    assert passes.evaluation_time(on, sizes.checked, 20, sizes.passes)["microseconds"] > 0
    assert batches.timed_batch(on, 40)["time"] > 0
    for race in (contests.Race("minimal_surface", 4), network):
        found = races.target_for(on, race._replace(left=0.1), 60)
        for name in races.entrants_for("torch", race):
            goal = races.Goal(found["target"], 60)
            assert races.raced(on, race, name, goal, found["least"])["has_reached"]


@pytest.mark.parametrize("has_cupy", [True, False])
def test_doctor_on_windows_excuses_jax(xcg, monkeypatch, has_cupy):
    def found(backend, check):
        is_absent = backend == "jax-gpu" or (backend == "cupy" and not has_cupy)
        return doctor.ABSENT if is_absent else doctor.WORKS, ""

    installed = types.SimpleNamespace(find_spec=lambda name: name == "jax" or has_cupy)
    monkeypatch.setattr(doctor, "importlib", types.SimpleNamespace(util=installed))
    monkeypatch.setattr(doctor, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(doctor, "gpu_name", lambda: "GPU 0")
    monkeypatch.setattr(doctor, "in_own_process", found)
    assert "BROKEN" not in xcg("doctor", code=0)


@pytest.mark.parametrize(
    ("gpu", "state", "code"),
    [
        ("", doctor.ABSENT, 0),
        ("GPU 0", doctor.ABSENT, int(sys.platform != "win32" or bool(find_spec("cupy")))),
        ("GPU 0", doctor.WORKS, 0),
        ("", doctor.BROKEN, 1),
    ],
)
def test_doctor_fails_if_a_gpu_cannot_be_used(xcg, monkeypatch, gpu, state, code):
    def found(backend, check):
        return state if backend in (*doctor.GPU_PACKAGES, "torch") else doctor.WORKS, ""

    monkeypatch.setattr(doctor, "gpu_name", lambda: gpu)
    monkeypatch.setattr(doctor, "in_own_process", found)
    assert ("BROKEN" in xcg("doctor", code=code)) == bool(code)
