"""SciPy's frozen distributions as a config's priors."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smcrun.support.errors import InputError
from smcrun.support.user_code import keyword_signature

Spelling = Callable[..., tuple[Any, ...]]

# By SciPy's name: ours, then our arguments. Each function takes SciPy's shapes, `loc` and `scale`.
# One that does not name `loc` or `scale` holds only where they have their defaults.
_SPELLINGS: dict[str, Spelling] = {
    "norm": lambda loc, scale: ("normal", loc, scale),
    "t": lambda df, loc, scale: ("student_t", df, loc, scale),
    "cauchy": lambda loc, scale: ("cauchy", loc, scale),
    "laplace": lambda loc, scale: ("laplace", loc, scale),
    "skewnorm": lambda a, loc, scale: ("skew_normal", loc, scale, a),
    "halfnorm": lambda scale: ("half_normal", scale),
    "halfcauchy": lambda scale: ("half_cauchy", scale),
    "lognorm": lambda s, scale: ("lognormal", np.log(scale), s),
    "expon": lambda scale: ("exponential", 1 / scale),
    "gamma": lambda a, scale: ("gamma", a, 1 / scale),
    "chi2": lambda df, scale: ("gamma", df / 2, 0.5 / scale),
    "invgamma": lambda a, scale: ("inverse_gamma", a, scale),
    "weibull_min": lambda c, scale: ("weibull", c, scale),
    "rayleigh": lambda scale: ("weibull", 2.0, math.sqrt(2) * scale),
    "uniform": lambda loc, scale: ("uniform", loc, loc + scale),
    "loguniform": lambda a, b, scale: ("log_uniform", a * scale, b * scale),
    "beta": lambda a, b: ("beta", a, b),
    "gumbel_r": lambda loc, scale: ("gumbel", loc, scale),
    "genextreme": lambda c, loc, scale: ("gev", loc, scale, -c),
    "genpareto": lambda c, loc, scale: ("generalized_pareto", loc, scale, c),
    # Its bounds cut it, and a prior is normalised within its bounds.
    "truncnorm": lambda a, b, loc, scale: ("normal", loc, scale),
    "bernoulli": lambda p: ("bernoulli", p),
    "binom": lambda n, p: ("binomial", n, p),
    "betabinom": lambda n, a, b: ("beta_binomial", n, a, b),
    "poisson": lambda mu: ("poisson", mu),
    "nbinom": lambda n, p: ("negative_binomial", n * (1 - p) / p, n),
}
_DEFAULTS = {"loc": 0.0, "scale": 1.0}
_START_TAIL = 1e-3


def with_distributions(content: dict[str, Any]) -> None:
    """Spell each frozen distribution under `parameters`, and a bare text there, as a prior.

    Those that the language lacks become one prior function, which has no gradient.
    """
    parameters, others = content.get("parameters"), {}
    for name, entry in parameters.items() if isinstance(parameters, dict) else ():
        if isinstance(entry, str) or _is_distribution(entry):
            entry = content["parameters"][name] = {"prior": entry}
        if not isinstance(entry, dict):
            continue
        if _is_distribution(start := entry.get("init")):
            entry["init"] = _spelled(start) or _central_range(start)
        if _is_distribution(law := entry.get("prior")):
            _describe(entry, law, name)
            if text := _spelled(law):
                entry["prior"] = text
            else:
                others[name] = entry.pop("prior")
                entry.setdefault("init", _central_range(law))
    if isinstance(problem := content.get("problem"), dict) and _is_distribution(
        problem.get("prior")
    ):
        problem["prior"] = _spelled(problem["prior"]) or problem["prior"]
    if others and content.get("prior"):
        raise InputError(
            f"the prior of {next(iter(others))} has no name in a config, so it cannot go with a "
            "prior function. Add its logpdf to that function."
        )
    if others:
        content["prior"] = {"log_density": _LogPrior(others), "vectorized": True}


def _is_distribution(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats") or hasattr(value, "dist")


def _describe(entry: dict[str, Any], law: Any, name: str) -> None:
    """Add the size, the type and the bounds that the distribution implies."""
    if type(law).__name__ == "dirichlet_frozen":
        return
    if not hasattr(law, "support") or hasattr(law, "freeze"):
        raise InputError(
            f"the prior of {name} must be a distribution of one number with its arguments given, "
            "as in scipy.stats.norm(0, 1). For any other, pass a log density as prior=."
        )
    low, high = np.broadcast_arrays(*law.support())
    if np.isnan(low).any() or low.ndim > 1:
        raise InputError(f"the arguments of the prior of {name} are not valid.")
    if low.ndim:
        entry.setdefault("size", len(low))
    if hasattr(law, "dist") and hasattr(law.dist, "pmf"):
        entry.setdefault("type", "integer")
    own = np.array(entry.get("bounds") or [-np.inf, np.inf], dtype=float).T
    if np.isfinite([low, high]).any():
        entry["bounds"] = np.array([np.maximum(low, own[0]), np.minimum(high, own[1])]).T.tolist()


def _spelled(law: Any) -> str | None:
    if type(law).__name__ == "dirichlet_frozen":
        return f"dirichlet({law.alpha.tolist()})"
    family = getattr(law, "dist", None)
    if family is None or not type(family).__module__.startswith("scipy.stats"):
        return None
    shapes = [one.strip() for one in (family.shapes or "").split(",") if one]
    given = _DEFAULTS | dict(zip([*shapes, *_DEFAULTS], law.args, strict=False)) | law.kwds
    spelling = _SPELLINGS.get("loguniform" if family.name == "reciprocal" else family.name)
    if spelling is None:
        return None
    wanted = inspect.signature(spelling).parameters
    if any(
        np.any(given[key] != np.array(one)) for key, one in _DEFAULTS.items() if key not in wanted
    ):
        return None
    ours, *arguments = spelling(**{key: np.asarray(given[key], dtype=float) for key in wanted})
    return f"{ours}({', '.join(str(np.asarray(one).tolist()) for one in arguments)})"


def _central_range(law: Any) -> str:
    quantile = getattr(law, "ppf", None) or law.icdf
    ends = (np.asarray(quantile(one), float).tolist() for one in (_START_TAIL, 1 - _START_TAIL))
    return "uniform({}, {})".format(*ends)


class _LogPrior:
    __name__ = "the SciPy priors"

    def __init__(self, laws: dict[str, Any]) -> None:
        self.laws = laws
        self.__signature__ = keyword_signature(laws)

    def __call__(self, **values: Any) -> Any:
        total = 0.0
        for name, law in self.laws.items():
            is_discrete = hasattr(getattr(law, "dist", None), "pmf")
            terms = (law.logpmf if is_discrete else law.logpdf)(values[name])
            total += terms.reshape(len(terms), -1).sum(axis=1)
        return total
