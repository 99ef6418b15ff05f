"""The few lines that `xcg doctor --full` prints. Its file has the rest."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator

from xcg_benchmarks.workstation import plan
from xcg_benchmarks.workstation.items import FAILED, OK, SKIPPED, WRONG, Figures
from xcg_benchmarks.workstation.races import ENTRANTS, is_xcg

WIDTH = 100
SHOWN_SIZE = 10**4  # or the nearest to it, of the evaluations' sizes


def faults(items: list[Figures]) -> list[Figures]:
    return [item for item in items if item["outcome"] in (WRONG, FAILED)]


def summary(items: list[Figures]) -> str:
    lines = (textwrap.fill(line, WIDTH, subsequent_indent=" " * 9) for line in _lines(items))
    return "\n".join(lines)


def _lines(items: list[Figures]) -> Iterator[str]:
    done = {
        section: [item for item in items if item["section"] == section and item["outcome"] == OK]
        for section in plan.SECTIONS
    }
    kinds = {item["backend"]: item["kind"] for item in items if "kind" in item}
    if "emulated" in kinds.values():
        yield "There is no GPU. CuPy ran on a stand-in, at small sizes: no time here is a GPU's."
    elif "gpu" not in kinds.values():
        yield "There is no GPU in use, so this is the CPU's side alone."
    for item in done[plan.DEVICES]:
        yield (
            f"{item['backend']:<9}{item['device']}; sweeps: {item['sweeps']}; "
            f"a copy moves {item['copy_gigabytes_per_second']:,.0f} GB/s"
        )
    parts: list[tuple[str, str, Callable[[list[Figures]], str]]] = [
        ("Checks that agree with the reference", plan.AGREEMENT, _checks),
        ("The same bits twice", plan.BITS, _bits),
        ("The sweeps' share of a copy's bandwidth", plan.BANDWIDTH, _shares),
        ("The solver's time for an evaluation", plan.EVALUATION, _evaluation),
        ("The largest batch", plan.BATCHES, _batch),
    ]
    for title, section, describe in parts:
        by_backend = {name: [i for i in done[section] if i["backend"] == name] for name in kinds}
        if said := [f"{name} {describe(own)}" for name, own in by_backend.items() if own]:
            yield f"{title}: {'; '.join(said)}"
    entries = [item for item in done[plan.RACING] if item["name"] in ENTRANTS]
    for race, own in itertools.groupby(entries, lambda item: item["race"]):
        yield f"Race on {race}: {_race(list(own), kinds)}"
    reasons = Counter((i["backend"], i["reason"]) for i in items if i["outcome"] == SKIPPED)
    for (backend, reason), count in reasons.items():
        yield f"Skipped {count} on {backend}: {reason}"
    for item in faults(items):
        place = ", ".join(filter(None, (item["section"], item.get("race"), item["name"])))
        yield f"{item['outcome'].upper()} on {item['backend']} ({place}): {item['reason']}"


def _checks(items: list[Figures]) -> str:
    return str(sum("gap" in item for item in items))


def _bits(items: list[Figures]) -> str:
    return f"at n = {items[0]['n']:,}" + ", and on a side stream" * bool(items[0]["changed_stream"])


def _shares(items: list[Figures]) -> str:
    return ", ".join(f"{item['share']:.0%} for {item['name']}" for item in items[:2])


def _evaluation(items: list[Figures]) -> str:
    item = min(items, key=lambda item: (item["arrays"], abs(item["n"] - SHOWN_SIZE)))
    text = f"{item['microseconds']:,.0f} us at n = {item['n']:,}"
    return text + ", with the objective" * ("includes_objective" in item)


def _batch(items: list[Figures]) -> str:
    return f"{items[-1]['members']:,} in {items[-1]['time']:.2g} s"


def _race(entries: list[Figures], kinds: dict[str, str]) -> str:
    """xcg's best time against the best peer's, on the GPU and on the CPU."""
    said = []
    for place in ("gpu", "emulated", "cpu"):
        here = [item for item in entries if kinds.get(item["backend"]) == place]
        ours, theirs = (
            min(own, key=lambda item: (not item["has_reached"], item["time"]), default=None)
            for own in ([i for i in here if is_xcg(i["name"]) == side] for side in (True, False))
        )
        times = [
            f"{item['name']} on {item['backend']} "
            f"{'' if item['has_reached'] else 'not there after '}{item['time']:.2g} s"
            for item in (ours, theirs)
            if item
        ]
        if ours and theirs and ours["has_reached"] and theirs["has_reached"]:
            times.append(f"so {theirs['time'] / ours['time']:.1f} times as fast")
        said += [", ".join(times)] * bool(times)
    return "; ".join(said)
