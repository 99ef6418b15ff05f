"""Error bars on NIST's 27 nonlinear regressions, against those of the exact Hessian.

f is half a chi-square, with the certified noise. Each entrant gets the certified answer. The exact
Hessian is JAX's, in float64, at that answer.
"""

import functools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table

CLOSE = {"float64": 0.01, "float32": 0.1}  # what the manual promises
GRADIENTS = "autodiff", "given", "none"


def _polynomial(coefficients: Any, x: Any) -> Any:
    return sum(c * x**k for k, c in enumerate(coefficients))


def _rational(xp: Any, b: Any, x: Any) -> Any:
    middle = (len(b) + 1) // 2
    return _polynomial(b[:middle], x) / (1 + x * _polynomial(b[middle:], x))


def _cycles(xp: Any, b: Any, x: Any) -> Any:
    waves = zip((12, b[3], b[6]), b[1::3], b[2::3], strict=True)
    turns = 2 * np.pi * x
    return b[0] + sum(c * xp.cos(turns / p) + s * xp.sin(turns / p) for p, c, s in waves)


def _peaks(xp: Any, b: Any, x: Any) -> Any:
    peaks = (b[k] * xp.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


# A regression takes the model whose key begins its name.
MODELS: dict[str | tuple[str, ...], Callable[..., Any]] = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    ("BoxBOD", "Misra1a"): lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _peaks,
    ("Hahn1", "Kirby2", "Thurber"): _rational,
    "Lanczos": lambda xp, b, x: sum(b[k] * xp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, time, heat: b[0] - b[1] * time * xp.exp(-b[2] * heat),  # of log y
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Regression(NamedTuple):
    model: Callable[..., Any]
    answer: Any
    errors: Any  # NIST's, which leave out the curvature of the residuals
    noise: float
    y: Any
    x: Any  # a row for each predictor

    def residuals(self, b: Any, xp: Any = np) -> Any:
        """In units of the noise, and in the dtype of b."""
        x, y = (array.astype(b.dtype) for array in (self.x, self.y))
        return (self.model(xp, b, *x) - y) / self.noise

    def value(self, b: Any, xp: Any = np) -> Any:
        return xp.sum(self.residuals(b, xp) ** 2) / 2


@functools.cache
def regressions() -> dict[str, Regression]:
    text = (resources.files("xcg_benchmarks") / "data" / "nist.json").read_text(encoding="utf-8")
    found = {}
    for name, entry in json.loads(text)["regressions"].items():
        (model,) = (model for key, model in MODELS.items() if name.startswith(key))
        answer, errors, y, x = (np.array(entry[k], float) for k in ("answer", "errors", "y", "x"))
        y = np.log(y) if name == "Nelson" else y
        found[name] = Regression(model, answer, errors, entry["noise"], y, x)
    return found


def _jax() -> Any:
    require("jax").config.update("jax_enable_x64", True)
    return require("jax")


@functools.cache
def exact_errors(name: str) -> Any:
    jax, fit = _jax(), regressions()[name]
    hessian = np.array(jax.jit(jax.hessian(lambda b: fit.value(b, jax.numpy)))(fit.answer))
    units = np.diag(hessian) ** -0.5
    return units * np.sqrt(np.diag(np.linalg.inv(units * hessian * units[:, None])))


@functools.cache
def _gradient(name: str) -> Callable[[Any], Any]:
    jax, fit = _jax(), regressions()[name]
    compiled = jax.jit(jax.grad(lambda b: fit.value(b, jax.numpy)))
    return lambda b: np.array(compiled(b))


def by_xcg(name: str, dtype: str, gradient: str) -> Any:
    fit, x = regressions()[name], regressions()[name].answer.astype(dtype)
    if gradient == "autodiff":
        jnp = _jax().numpy
        return xcg.uncertainty(lambda b: fit.value(b, jnp), jnp.asarray(x)).standard_errors
    jac = _gradient(name) if gradient == "given" else None
    return xcg.uncertainty(fit.value, x, jac=jac).standard_errors


def _by_hesse(name: str, dtype: str, gradient: str) -> Any:
    """NaN if it reports a failure, or a covariance that is inaccurate or was forced positive."""
    fit = regressions()[name]
    minuit = require("iminuit").Minuit(
        lambda b: float(fit.value(b.astype(dtype))),
        fit.answer,
        grad=gradient == "given" and (lambda b: _gradient(name)(b.astype(dtype)).astype(float)),
    )
    minuit.errordef, minuit.strategy = 0.5, 2
    minuit.precision = None if dtype == "float64" else np.finfo(dtype).eps
    minuit.migrad().hesse()  # alone, HESSE ignores the precision and does worse
    return np.array(minuit.errors) if minuit.accurate else np.nan


def judged(errors: Any, name: str, dtype: str) -> str:
    misfit = np.max(abs(np.asarray(errors, float) / exact_errors(name) - 1))
    return "right" if misfit <= CLOSE[dtype] else "refused" if np.isnan(misfit) else "wrong"


def error_bars() -> Table:
    table: Table = [
        ("dtype", "gradient", "entrant", "right", "refused", "wrong with no sign", "wrong")
    ]
    entrants = {"xcg": (by_xcg, GRADIENTS), "HESSE": (_by_hesse, GRADIENTS[1:])}
    for dtype in CLOSE:
        for entrant, (errors_of, gradients) in entrants.items():
            for gradient in gradients:
                with np.errstate(all="ignore"):
                    found = {
                        n: judged(errors_of(n, dtype, gradient), n, dtype) for n in regressions()
                    }
                counts = [list(found.values()).count(k) for k in ("right", "refused", "wrong")]
                wrong = " ".join(name for name, verdict in found.items() if verdict == "wrong")
                table.append((dtype, gradient, entrant, *counts, wrong))
    return table
