"""A new solve that begins with the curvature of an earlier one."""

from typing import TYPE_CHECKING

import numpy as np

from xcg.host.routines import Routine
from xcg.iteration.state import RUNNING
from xcg_backends.edge import Array
from xcg_backends.scalars.records import replace, with_leaves
from xcg_backends.sweeps.formulas import Formulas

if TYPE_CHECKING:
    from xcg.host.solve import Solve


def successor(old: "Solve", x0: Array) -> "Solve":
    state, schedule = old.engine.state, old.schedule
    # Its iterations count towards a larger memory, as if they were the new solve's.
    schedule = schedule._replace(switch_at=max(schedule.switch_at - int(state.counts.nit), 1))
    new = type(old)(old.settings, schedule, old.edge, x0, old.sweeps.box)
    new.fit_engine(*old.form)
    if old.keeps_curvature and (found := old.curvature()).pairs:
        new.kept, new.is_warm = found, True
        scale = {"trial.scale": found.leaves["trial.scale"]}
        new.engine.state = with_leaves(new.engine.state, scale)
    return new


def take_first_direction(solve: "Solve") -> None:
    """The opening restart has chosen -g. Put -H g in its place, and the pairs back in memory."""
    state, kept, edge, box = solve.engine.state, solve.kept, solve.edge, solve.sweeps.box
    if kept is None or state.is_at_iterate or state.status != RUNNING:
        return
    v, formulas = solve.sweeps.contents(), Formulas(edge.xp, edge.dtype, edge.precision)
    with np.errstate(all="ignore"):
        g = formulas.masked(v.x, v.gradient, box, v.inset)
        d = formulas.finite(-kept.times(g, edge.xp, solve.times_m))
        if box is not None:
            d = formulas.within(v.x, v.gradient, d, formulas.edges(box, v.inset))
        is_downhill = float(d @ (g / edge.xp.max(abs(g)))) < 0
    solve.is_warm = False
    if not is_downhill:
        return
    v = replace(v, d=d)
    is_alike = kept.storage == solve.schedule.first.storage
    if is_alike and kept.leaves["trial.scale"] == state.trial.scale:
        v, solve.kept = kept.put_in(v), None
        solve.engine.state = with_leaves(state, kept.leaves)
    solve.sweeps.restore(v)
    solve.engine.call(Routine.warm_start, ())
