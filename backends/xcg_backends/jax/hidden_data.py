"""Finds arrays inside a jaxpr, and *opens* the equations that hold them: it inlines them.

An inner `jit` holds its constants, and a custom derivative its closure. A cached program must not.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
from jax import lax

from xcg_backends.jax.program_key import is_literal

CALLS = {  # primitives that only wrap a program, and the parameter that holds it
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
CONTROL_FLOW = {  # and the parameters that are needed to write each again
    "cond": {"branches"},
    "while": {"cond_nconsts", "cond_jaxpr", "body_nconsts", "body_jaxpr"},
    "scan": {"jaxpr", "num_consts", "num_carry", "length", "reverse", "unroll"},
}


def programs_in(value: Any) -> Iterator[Any]:
    """The jaxprs in a parameter, or in all of an equation's."""
    if hasattr(value, "eqns"):
        yield value
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from programs_in(item)


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """At any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in programs_in(equation.params):
            yield from equations_in(inner)


def holds_data(jaxpr: Any) -> bool:
    inner = (program for each in equations_in(jaxpr) for program in programs_in(each.params))
    return any(len(getattr(program, "consts", ())) for program in inner)


def needs_opening(equation: Any) -> bool:
    name, parameters = equation.primitive.name, equation.params
    is_known = name in CONTROL_FLOW and CONTROL_FLOW[name] <= parameters.keys()
    if (name not in CALLS and not is_known) or parameters.get("branches_platforms"):
        return False
    return name.startswith("custom") or any(
        len(getattr(inner, "consts", ())) or any(map(needs_opening, inner.eqns))
        for inner in programs_in(parameters)
    )


def run_opened(program: Any, *inputs: Any) -> list[Any]:
    """Evaluate it so that the trace under way captures its constants."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Any) -> list[Any]:
        return [v.val if is_literal(v) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        if needs_opening(equation):
            results = _opened(equation.primitive.name, equation.params, read(equation.invars))
        else:
            results = _run_alone(jaxpr, equation, values)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _opened(name: str, p: dict[str, Any], given: list[Any]) -> Any:
    if name in CALLS:
        return run_opened(p[CALLS[name]], *given)
    if name == "cond":
        branches = [functools.partial(run_opened, branch) for branch in p["branches"]]
        return lax.switch(given[0], branches, *given[1:])
    if name == "while":
        first, second = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        return lax.while_loop(
            lambda carry: run_opened(p["cond_jaxpr"], *given[:first], *carry)[0],
            lambda carry: run_opened(p["body_jaxpr"], *given[first:second], *carry),
            given[second:],
        )
    first, count = p["num_consts"], p["num_carry"]

    def step(carry: Any, row: Any) -> Any:
        results = run_opened(p["jaxpr"], *given[:first], *carry, *row)
        return results[:count], results[count:]

    how = {key: p[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, given[first : first + count], given[first + count :], **how)
    return [*carry, *rows]


def _run_alone(jaxpr: Any, equation: Any, values: dict[Any, Any]) -> list[Any]:
    """One equation, by JAX's own interpreter, which knows how to bind each primitive."""
    inputs = list(dict.fromkeys(v for v in equation.invars if not is_literal(v)))
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    return list(jax.core.eval_jaxpr(alone, [], *(values[v] for v in inputs)))
