"""The words that the field uses in headings, for failures, and on lines that sum up."""

import functools
import re
import unicodedata

DESCRIBING = {
    "problem": """problem problems function functions func name instance prob, problem name,
        function name, problemname, funktion, testfunktion, testproblem, fonction, probleme, funcion,
        problema, funcao, fungsi, tf""",
    "n": """n dim dims dimension dimensions size sizes variables vars nvar nvars unknowns,
        problem size, dimension n, dim n, n dim, n vars, size n, groesse, grosse, dimensi, taille""",
    "start": """start starts x0 x_0 initial init ip, initial point, initial points, starting point,
        starting points, start point, initial guess, initial guesses, initial value, initial values,
        init point, initial x, startpunkt, startwert""",
    "copy": """copy no nos # id number nr num sn index serial, s n, s no, sl no, sr no, serial no,
        problem no, problem number, prob no, function no, fn no, p no, pn""",
    "solver": "method methods solver solvers algorithm algorithms verfahren methode",
    "solved": "solved success converged",
    "status": "status",
    "ignore": """notes note remarks remark comments comment source sources reference references ref
        refs, best, winner, ratio, speedup, speed up, improvement, percentage, percent, total,
        average, mean, optimum, fmin, fopt, f min, f opt, optimal value, minimum, tolerance""",
}
MEASURES = {
    "iterations": """iterations iteration iter iters itr itrs it its nit niter nitr ni noi itn ite,
        iterationen, iteraciones, iterasi""",
    "evaluations": """evaluations evaluation evals eval nfev nf nof nfe fe fev feval fevals fevl nfeval
        fcnt fgcnt fgev nfg ifn tnf, function evaluations, function evaluation, function evals,
        function eval, func evals, f evals, f eval, function calls, calls, auswertungen,
        funktionsauswertungen""",
    "gradients": """gradients ng nog nge ngev njev ge gev geval gevals gcnt, gradient evaluations,
        gradient evaluation, gradient evals, g evals, g eval""",
    "restarts": "restarts restart nor irs nrs",
    "cost": "cost",
    "time": """time times seconds secs sec runtime tm elapsed, wall time, run time, running time,
        elapsed time, execution time, computing time, computation time, zeit, rechenzeit, laufzeit,
        temps, tiempo, waktu""",
    "cpu-time": "cpu cput cputime tcpu, cpu time, cpu times, t cpu, cpu zeit, temps cpu",
    "f": "f fval fx fv obj, f x, f value, function value, objective value, final f",
    "gradient norm": "gnorm norm ||g|| |g| residual error, g norm, gradient norm, norm g, grad norm",
}
FILLERS = {"test", "of", "the", "total", "avg", "average", "mean", "in", "anzahl", "der"}
COUNTING = {"no", "number", "num", "nr", "#", "n"}  # before a measure
UNIT = re.compile(
    r"[\s_/]*[(\[]\s*(?:in )?([mu\u00b5]?s|sec(?:ond)?s?|min|h)\.?\s*[)\]]$|[\s_/]+(?:in )?(m?s|sec(?:ond)?s?)\.?$",
    re.I,
)
SUMMING = set(
    """total totals subtotal sum sums summe gesamt somme suma jumlah average averages avg ave mean
    means geomean median mittel mittelwert moyenne percentage percentages percent prozent % ratio
    ratios efficiency improvement overall solved unsolved success successes failures failed fails wins
    losses ties best rank std stdev sd min max""".split()
)
AROUND_SUMMING = (
    FILLERS
    | COUNTING
    | set(
        "grand geometric geom geo arithmetic relative rate problems all dev performance s".split()
    )
)
SURE_FAILURE = re.compile(
    r"f\.?|fail(ed|s|ure)?\.?|dnf|\+?inf|\u221e|overflow|diverged?|diverges|time[ -]?out|max[ _-]?iter"
    r"|nc|n\.c\.|not converged|no convergence|(>=?|\u2265|\u2a7e) ?\d[\d.,e+^ ]{0,20}s?|\d{1,20}\+"
)
FAILURE = re.compile(rf"|{SURE_FAILURE.pattern}|nan|n/?a|#n/a|x|\u00d7|[-*\u2010-\u2015\u2212]+")
GOOD_STATUS = ("ok", "solved", "converged", "success", "optimal", "first_order")
LONGEST = 80  # letters in anything that could be a known heading


def _by_phrase(table: dict[str, str]) -> dict[str, str]:
    """Single words come first, and then phrases between commas."""
    found = {}
    for meaning, text in table.items():
        words, *phrases = text.split(",")
        found |= {" ".join(name.split()): meaning for name in (*words.split(), *phrases)}
    return found


ROLE_OF, MEASURE_OF = _by_phrase(DESCRIBING), _by_phrase(MEASURES)


def words_in(text: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u2016", "||"))
    return re.findall(
        r"[#%]|(?:[^\W_]|[|+])+", "".join(c for c in letters if not unicodedata.combining(c))
    )


@functools.lru_cache(maxsize=4096)
def role_of(heading: str) -> str | None:
    """What the column says about a run, if it holds no costs."""
    if len(heading) > LONGEST:
        return None
    for text in (heading, re.sub(r"/s$|\(.*\)$", "", heading.strip())):
        words = words_in(text)
        for phrase in (words, [word for word in words if word not in ("test", "of", "the")]):
            if role := ROLE_OF.get(" ".join(phrase).replace("x 0", "x0")):
                return role
            if phrase[1:] in (["variables"], ["unknowns"]) and phrase[0] in COUNTING:
                return "n"
    return None


@functools.lru_cache(maxsize=4096)
def measure_of(heading: str) -> str | None:
    if len(heading) > LONGEST or heading.strip().lower() in ("f", "n"):  # a failure, and a size
        return None
    words = words_in(UNIT.sub("", heading) or heading)
    words = [word for word in words if word not in FILLERS]
    counted = words[1:] if words and words[0] in COUNTING else words
    if counted != words and counted in (["f"], ["g"], ["functions"], ["function"]):
        return "gradients" if counted == ["g"] else "evaluations"
    return MEASURE_OF.get(" ".join(words)) or MEASURE_OF.get(" ".join(counted))


def unit_of(heading: str) -> str:
    found = UNIT.search(heading[-LONGEST:])
    return "" if found is None else re.sub("^sec.*", "s", (found[1] or found[2]).lower())


def is_summing(name: str) -> bool:
    """True of "Total NOI", but not of "Sum Squares"."""
    words = words_in(name[:LONGEST])
    if SUMMING.isdisjoint(words):
        return False
    rest = " ".join(word for word in words if word not in SUMMING and word not in AROUND_SUMMING)
    return all(map(measure_of, rest.split())) or measure_of(rest) is not None
