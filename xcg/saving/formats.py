"""The versions of a saved solver's format, and the way from each to the next."""

from typing import Any

from xcg.saving.archive import Arrays, check_version

Description = dict[str, Any]
RENAMED_IN_FORMAT_2 = {
    "iterate.doubt": "iterate.gradient_error",
    "best.doubt": "best.gradient_error",
    "progress.denials": "progress.contradictions",
    "progress.hit_unfit_bound": "progress.hit_singular_bound",
}


def upgraded(version: int, description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """In today's format. No argument is changed."""
    check_version(version)
    return _from_format_1(description, arrays) if version == 1 else (description, arrays)


def _from_format_1(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """It did not say what it stores, but its state shows that."""
    state = {RENAMED_IN_FORMAT_2.get(name, name): v for name, v in description["state"].items()}
    storage = {
        "pairs": len(state.get("direction.memory.inverse_r", ())),
        "diagonal": "direction.scales.score" in state,
        "matrices": "direction.memory.count" in state,
    }
    return description | {"state": state, "storage": storage}, arrays
