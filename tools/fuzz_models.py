"""Feeds mangled models to the compiler: `python -m tools.fuzz_models SECONDS [SEED]`.

Every text must give a problem that can be evaluated and differentiated, or an error that names its
place, and none may run code. It prints each new kind of failure, and exits with 1 if there is any.
"""

import random
import re
import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np

from smcrun.model.distributions import DISTRIBUTIONS
from smcrun.model.functions import FUNCTIONS
from smcrun.model.program import Program
from smcrun.support.errors import InputError
from tests.model.building import problem_of

COLUMNS = {
    "y": [0.5, 1.5, 0.2, 3.0, 2.2, 0.9],
    "n": [0, 3, 1, 0, 2, 5],
    "x1": [1, 2, 3, 4, 5, 6],
    "x2": [0, 1, 0, 1, 1, np.nan],
    "g": ["a", "b", "a", "c", "b", "c"],
    "date": [f"2024-01-0{day}" for day in range(1, 7)],
    "my col": [2, 2, 1, 1, 2, 1],
}
MODELS = [
    "mu ~ normal(0, 10)\ns ~ half_normal(1)\nu[g] ~ normal(mu, s)\ny ~ normal(u[g] + a*x1, 1)",
    "v[0] = 1\nv[t] = a + b*v[t-1] + (y[t-1] - a)**2\ny ~ normal(0, sqrt(v))",
    "m[0:2] = [a, b]\ne = y - m\nm[t] = a*m[t-2] + e[t-1]\ny ~ laplace(m, s)\nr = a/b",
    "y ~ censored(weibull(a, b), right=(n == 0), upper=y + x2)\nn ~ poisson(exp(a))",
    "n ~ zero_inflated(p, negative_binomial(exp(columns('x*', 'g') @ w), s))",
    "w ~ dirichlet([1, 1, 1])\ny ~ mixture(w, [normal(k*a, 1) for k in range(3)])",
    "g ~ ordered_logistic(a*x1, [b, s], levels=['a', 'c', 'b'])\nlog_likelihood += -a**2",
    "y ~ hidden_markov([[p, 1 - p], [0.5, 0.5]], [normal(a, 1), gamma(2, b)], initial=[1, 1])",
    "my col ~ categorical([p, 1 - p])\ny ~ truncated(student_t(3, a, s), low=0, high=x1 + 9)",
    "k = exp(a)  # rate\nsum(b*exp(-k*(date - '2024-01-01'))**j for j in range(2)) + (g == 'a')",
    "abs(1/(a + 1j*x1*b)) + interp(a*x1, [0, 1, 2], [b, s, 3]) + voigt(x1, s, 1)",
    "a*(date > '2024') + b*(g[1] < g) + sum(w[3:]) + sum(diff(x1[:1]*s)) + (p if g else w[n % 3])",
    "r[g] = b[g] + a\nb[g] ~ normal(0, s)\nlog(y) ~ normal(r[g] + b['a'], 1)\nx2 ~ bernoulli(p)",
    "y[1:] ~ gev(a*y[:-1], s, b - 0.5)\nn ~ beta_binomial(5, exp(a), 1/p)",
    "sum((y[1:] - a*diff(x1))**2) + max(cumsum(w)) + (a if b > 0 and not s else w[n[1] - 3])",
]
_PIECE = re.compile(r"\w+|'[^']*'|\*\*|[<>=!+]=|\s+|.")
WORDS = [
    *(piece for model in MODELS for piece in _PIECE.findall(model)),
    *FUNCTIONS,
    *DISTRIBUTIONS,
    *"()[]{},:;.'\"#\\@%^&|~=\n\t\r\0\u00b5\u2212\ud800",
    *["lambda", "class", "None", "True", "1e999", "9**9**9", "-1", "0", "1e18", "inf", "flat"],
    *["__import__('os').system('true')", "exec('1')", "open('x')", "().__class__", "f'{a}'"],
    *["range(10**9)", "[]", "''", "x'", "(0)", ":=", "*a", "**a", "await", "'2024-13-45'"],
]
PARAMETERS = [
    None,
    {"a": {}, "b": [0, 1], "s": [0, 9], "p": [0, 1], "w": {"size": 3}},
    {"a": {"choices": ["a", 1]}, "b": {"by": "g"}, "s": {"fixed": 1}, "w": {}, "p": {}},
]
_RUNNING_CODE = ("os.system", "os.exec", "os.posix_spawn", "subprocess.Popen", "socket.connect")


# Most other changes break the syntax, and so never reach the compiler's later stages.
_SHARE_GRAMMATICAL = 0.5
_LEAVES = ("a", "b", "s", "p", "x1", "y", "n", "0", "1", "2")
_FORMS = (
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "**", "%", "//", "<", "==", "or")),
    *("({} if {} else {})", "[{}, {}][n % 2]", "sum([{}, {}][2:])", "max({} for k in range(2))"),
    *("real({} / (1j + {}))", "({} * (g == 'a'))", "({} * x1)[0]", "({} * x1)[::-1]"),
)


def formula(rng: random.Random, leaf: str, depth: int) -> str:
    """One that is well formed, and holds `leaf`."""
    if not depth:
        return leaf
    name = rng.choice(list(FUNCTIONS))
    call = f"{name}({', '.join(['{}'] * FUNCTIONS[name].fewest)})"
    leaves = leaf, rng.choice(_LEAVES), rng.choice(_LEAVES)
    form = rng.choice([call, rng.choice(_FORMS)])
    return form.format(*(formula(rng, one, rng.randrange(depth)) for one in leaves))


def mangled(rng: random.Random) -> str:
    pieces = _PIECE.findall(rng.choice(MODELS))
    for _ in range(rng.choice([0, 1, 1, 1, 2, 2, 3, 6])):
        if rng.random() < _SHARE_GRAMMATICAL:
            leaves = [k for k, piece in enumerate(pieces) if piece in _LEAVES]
            if leaves:
                at = rng.choice(leaves)
                pieces[at] = formula(rng, pieces[at], rng.randint(1, 3))
            continue
        at, other = rng.randrange(len(pieces) + 1), _PIECE.findall(rng.choice(MODELS))
        names = [k for k, piece in enumerate(pieces) if piece[0].isalnum()]
        start = rng.randrange(len(other))
        match rng.randrange(7):
            case 0:
                pieces[at : at + rng.randint(1, 4)] = []
            case 1:
                pieces.insert(at, rng.choice(WORDS))
            case 2:
                pieces[at:at] = other[start : start + rng.randint(1, 12)]
            case 3:
                pieces += ["\n", rng.choice("".join(other).split("\n"))]
            case 4 if names:
                inner = rng.choice([x for x in WORDS if x[0].isalnum()])
                form = rng.choice(["{}({})", "({} * {})", "{1}[{0}]", "[{}, {}]", "({} < {})"])
                at = rng.choice(names)
                pieces[at] = form.format(inner, pieces[at])
            case _ if names:
                pieces[rng.choice(names)] = rng.choice([x for x in WORDS if x[0].isalnum()])
    return "".join(pieces)


def attempt(rng: random.Random, text: str) -> str:
    """How it ended. Any other exception is a failure."""
    kind = "model" if "~" in text else rng.choice(["curve", "expression"])
    keys = {"response": "y"} if kind == "curve" else {}
    if kind != "expression" and rng.random() < 0.1:
        keys[rng.choice(["series", "weights"] if kind == "model" else ["series"])] = "my col"
    try:
        listed = rng.choice([None, *PARAMETERS])
        if listed:  # A model that leaves one unused is refused.
            listed = {name: one for name, one in listed.items() if name in _PIECE.findall(text)}
        problem = problem_of(text, COLUMNS, listed, kind=kind, **keys)
        space = problem.space
        values = space.values(np.clip(np.full((2, space.dimension), 0.4), space.low, space.high))
        problem.heights_on(values, np.array([0]), None)
        problem.slopes(values)
        by_numpy = problem.run(Program([problem.height], is_native=False), values)
        if rng.random() < 0.05:
            native = problem.run(Program([problem.height], is_native=True), values)
            np.testing.assert_allclose(native, by_numpy, rtol=1e-6, atol=1e-9)
    except InputError as error:
        if not re.match(r"config: \w|t\.csv", str(error)) and not error.key:
            raise AssertionError(f"no place: {error}") from None
        return "refused"
    return "accepted"


def fuzz(seed: int, seconds: float = np.inf, count: float = np.inf) -> Counter[str]:
    rng, ends, deadline = random.Random(seed), Counter[str](), time.monotonic() + seconds
    while ends.total() < count and time.monotonic() < deadline:
        text = mangled(rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                ends[attempt(rng, text)] += 1
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__} in {frame.name}, line {frame.lineno}"
            if kind not in ends:
                print(f"{kind}: {str(error)[:300]}\n    {text!r}", flush=True)
            ends[kind] += 1
    return ends


def _forbid_code(event: str, arguments: tuple) -> None:
    """A user's text has no file, so code that came from it would be run from none."""
    is_text = event == "exec" and arguments[0].co_filename in ("<unknown>", "<string>")
    # The standard library builds the methods of dataclasses and named tuples from text.
    is_ours = is_text and "smcrun" in sys._getframe(1).f_code.co_filename
    if event in _RUNNING_CODE or is_ours or (event == "open" and arguments[0] == "x"):
        raise RuntimeError(f"code was run: {event}")


if __name__ == "__main__":
    sys.addaudithook(_forbid_code)
    found = fuzz(int(sys.argv[2]) if sys.argv[2:] else 1, float(sys.argv[1]))
    print(dict(found))
    sys.exit(1 if found.keys() - {"accepted", "refused"} else 0)
