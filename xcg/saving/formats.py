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


def renamed_field(name: str) -> str:
    """Today's name for a field of the state in format 1."""
    return RENAMED_IN_FORMAT_2.get(name, name)


def _from_format_1(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """Its state shows what it stores. Its weight for the diagonal was divided by the diagonal."""
    state = {renamed_field(name): v for name, v in description["state"].items()}
    storage = {
        "pairs": len(state.get("direction.memory.inverse_r", ())),
        "diagonal": "direction.scales.score" in state,
        "matrices": 2 * ("direction.memory.count" in state),
    }
    weights = {
        f"{group}.curvature": arrays[f"{group}.curvature"] * arrays[f"{group}.diagonal"]
        for group in ("vectors", "kept")
        if f"{group}.curvature" in arrays
    }
    changes: Description = {"state": state, "storage": storage, "is_tolerance_given": True}
    if kept := description["kept"]:
        changes["kept"] = [[*kept[0][:2], 2 * kept[0][2]], *kept[1:]]

    def renamed(name: str) -> str:
        return name.replace(".known", ".symmetric").replace(".unknown", ".projector")

    changes["arrays"] = sorted(map(renamed, description["arrays"]))
    return description | changes, {renamed(k): array for k, array in (arrays | weights).items()}
