"""What plain `xcg doctor` tries on a device."""

import warnings

from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.workstation import agreement, passes, plan
from xcg_benchmarks.workstation.items import refuse_fallback


def checked(backend: str, on: Platform) -> str:
    """Runs the checks, and describes what passed. Only a GPU gets every kind of solve."""
    sizes, names = plan.SIZES[on.kind], agreement.names_for(backend)
    with warnings.catch_warnings():
        refuse_fallback()
        for name in [names[0], *names[-2:]] if on.kind == "cpu" else names:
            agreement.compared(on, name, sizes.checked)
        said = [f"sweeps: {plan.described(on)['sweeps']}", "agrees with the reference path"]
        if on.kind != "cpu" and not on.compiles:
            small, large = agreement.ON_DEVICE, sizes.bandwidth
            seconds = sum(passes.median_pass(on, small, sizes.passes))
            share = passes.bandwidth_shares(on, "a rule", "float64", large, sizes.passes)["share"]
            said.append(f"a pass takes {1e6 * seconds:.0f} us at n = {small:,}")
            said.append(f"the sweeps reach {share:.0%} of a copy's bandwidth at n = {large:,}")
    return "; ".join(said)
