"""`curve_fit`: a fit of residuals behind the call of SciPy's function."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smcrun.library.calls import optimize
from smcrun.library.result import Result
from smcrun.library.scipy_keywords import ignored
from smcrun.library.seeds import seed_of
from smcrun.results.ended import Unsaved
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError, RunError
from smcrun.support.user_code import keyword_signature


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-np.inf, np.inf),
    seed: Any = None,
    *,
    check_finite: bool | None = None,
    nan_policy: str | None = None,
    full_output: bool = False,
    loss: str = "linear",
    f_scale: float = 1.0,
    rng: Any = None,
    max_evaluations: int | None = None,
    **keywords: Any,
) -> tuple[Any, ...]:
    """Fit `ydata = f(xdata, *parameters)` by least squares, and return the values and their
    covariance.

    The arguments mean what they do in SciPy's `curve_fit`, but the search is global, so `p0` is
    only one more place to start. A parameter with no standard error, such as one on its bound, has
    infinite entries in the covariance, and an `OptimizeWarning` says why. Bad arguments raise
    `InputError`, and a search that does not converge `RunError`.
    """
    from scipy.optimize import OptimizeWarning

    ignored(keywords, "curve_fit", tuple(inspect.signature(curve_fit).parameters)[:-1])
    names = _names(f, p0, bounds)
    residuals = _Residuals(f, names, *_observations(xdata, ydata, sigma, check_finite, nan_policy))
    keys: dict[str, Any] = {"sigma": 1} if absolute_sigma else {}
    keys |= {"loss": loss, "loss_scale": f_scale} if loss != "linear" else {}
    result = optimize(
        residuals=residuals,
        parameters=_parameters(names, p0, bounds),
        seed=seed_of(rng, seed),
        max_evaluations=max_evaluations,
        **keys,
    )
    summary = result.summary
    messages = [one["message"] for one in summary["warnings"]]
    if summary["status"] != "converged":
        raise RunError(" ".join(["Optimal parameters not found.", *messages]))
    values = np.array([*summary["optimum"]["parameters"].values()], dtype=float)
    covariance = _covariance(result, len(names))
    if not messages and not np.isfinite(covariance).all():
        messages = ["Covariance of the parameters could not be estimated."]
    for message in messages:
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if not full_output:
        return values, covariance
    details = {
        "nfev": summary["evaluations"],
        "fvec": residuals(**dict(zip(names, values, strict=True))),
    }
    return values, covariance, details, "Converged.", 1


def _names(f: Callable[..., Any], p0: Any, bounds: Any) -> list[str]:
    """The function's own, where it has them, for the sake of messages."""
    try:
        arguments = list(inspect.signature(f).parameters.values())[1:]
    except (TypeError, ValueError):
        arguments = []
    own = [x.name for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    widest = max(map(np.size, _ends(bounds)))
    is_open = not own or any(one.kind == one.VAR_POSITIONAL for one in arguments)
    count = np.size(p0) if p0 is not None else widest if is_open and widest > 1 else len(own)
    if not count:
        raise InputError("the number of parameters cannot be told from the function. Give p0.")
    is_usable = len(own) >= count and not {"data", "rng", "pi", "inf", "noise_sd"} & set(own)
    return own[:count] if is_usable else [f"p{at}" for at in range(count)]


def _ends(bounds: Any) -> tuple[Any, Any]:
    try:
        low, high = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise InputError("bounds is a pair: the lower bounds, and the upper bounds.") from None
    return low, high


def _parameters(names: list[str], p0: Any, bounds: Any) -> dict[str, Any]:
    try:
        low, high = (np.broadcast_to(np.asarray(one, float), len(names)) for one in _ends(bounds))
    except ValueError:
        raise InputError(f"each side of bounds needs one number, or {len(names)}.") from None
    entries: list[dict[str, Any]] = [{"bounds": pair} for pair in zip(low, high, strict=True)]
    for entry, start in zip(entries, [] if p0 is None else np.ravel(p0), strict=False):
        entry["init"] = float(start)
    return dict(zip(names, entries, strict=True))


def _observations(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Floats, Floats | None]:
    """As SciPy has it, `xdata` that is no sequence goes to the function untouched."""
    if nan_policy not in (None, "raise", "omit"):
        raise InputError(f"nan_policy is 'raise' or 'omit', but it is {nan_policy!r}.")
    y, scale = np.asarray(ydata, float), None if sigma is None else np.asarray(sigma, float)
    is_array = isinstance(xdata, list | tuple | np.ndarray)
    x = np.asarray(xdata, float) if is_array else xdata
    if nan_policy == "omit":
        x = np.asarray(x, float)
        kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, len(y)).any(axis=0))
        x, y = x[..., kept], y[kept]
        if scale is not None and scale.size > 1:
            scale = scale[np.ix_(kept, kept)] if scale.ndim == 2 else scale[kept]
    if not y.size:
        raise InputError("ydata is empty.")
    for name, values in (
        ("ydata", y),
        ("xdata", x if is_array and check_finite is not False else y),
    ):
        if not np.isfinite(values).all():
            place = np.argwhere(~np.isfinite(values))[0].tolist()
            raise InputError(f"{name}{place} is not finite. nan_policy='omit' leaves out NaN.")
    return x, y, None if scale is None else _root(scale, y.size)


def _root(sigma: Floats, count: int) -> Floats:
    """The errors' sds, or the Cholesky factor of their covariance."""
    if sigma.shape == (count, count) and count > 1:
        try:
            return np.linalg.cholesky(sigma).astype(float)
        except np.linalg.LinAlgError:
            raise InputError("sigma, as a covariance, must be positive definite.") from None
    if sigma.size not in (1, count) or not (np.isfinite(sigma) & (sigma > 0)).all():
        raise InputError(f"sigma needs one number above 0, or {count}, or a covariance matrix.")
    return sigma.ravel()


class _Residuals:
    def __init__(
        self, f: Callable[..., Any], names: list[str], x: Any, y: Floats, root: Floats | None
    ) -> None:
        self.f, self.x, self.y, self.root = f, x, y, root
        self.__name__ = getattr(f, "__name__", "f")
        self.__signature__ = keyword_signature(names)

    def __call__(self, **values: float) -> Floats:
        # NumPy's numbers overflow to infinity, as they do in SciPy, where Python's would raise.
        misfits = np.ravel(np.asarray(self.f(self.x, *np.array([*values.values()]))) - self.y)
        if self.root is None or self.root.ndim == 1:
            return misfits if self.root is None else misfits / self.root
        from scipy.linalg import solve_triangular

        return solve_triangular(self.root, misfits, lower=True, check_finite=False)


def _covariance(result: Result, size: int) -> Floats:
    assert isinstance(result._files, Unsaved)
    stored = result._files.outcome.arrays.get("covariance")
    covariance = stored["covariance"] if stored else np.full((size, size), np.inf)
    return np.where(np.isnan(covariance), np.inf, covariance)
