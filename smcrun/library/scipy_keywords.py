"""What to do in the place of a keyword that only tunes one of SciPy's methods."""

import warnings
from collections.abc import Mapping
from typing import Any

from smcrun.support.errors import nearest

_ADVICE = {
    "maxiter niter iters maxfev max_nfev niter_success": (
        "the search ends when independent searches agree. To bound its work, pass max_evaluations"
    ),
    "tol atol ftol xtol gtol f_min f_min_rtol vol_tol len_tol eps": (
        "each optimum is polished to full precision. To stop sooner, pass max_evaluations"
    ),
    "popsize n sampling_method": (
        "the number of particles follows the problem. For a longer search, pass a large "
        "max_evaluations"
    ),
    "init": "particles start all over the bounds. To add a starting point, pass x0",
    "polish no_local_search minimizer_kwargs": "local searches are always made. Leave it out",
    "updating": "the answer does not depend on the workers. Leave it out",
    "x_scale diff_step tr_solver tr_options factor diag epsfcn jac Dfun col_deriv verbose": (
        "scales and derivatives are found from the problem. Leave it out"
    ),
    "method options strategy mutation recombination initial_temp restart_temp_ratio visit accept "
    "T stepsize stepwise_factor interval target_accept_rate locally_biased": (
        "the moves and temperatures tune themselves. Leave it out"
    ),
}
_BY_KEYWORD = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def ignored(keywords: Mapping[str, Any], call: str, own: tuple[str, ...]) -> list[str]:
    """Warn of each keyword and return the warnings. One that SciPy lacks too is a `TypeError`."""
    for name in keywords.keys() - _BY_KEYWORD.keys():
        raise TypeError(f"{call}() has no argument '{name}'.{nearest(name, own)}")
    local = keywords.get("minimizer_kwargs") or {}
    for name in ("args", "constraints"):
        if name in local:  # These change the problem, so they cannot be passed over.
            raise TypeError(f"{call}() takes {name}= itself, and not in minimizer_kwargs.")
    messages = [f"{name}= has no effect, since {_BY_KEYWORD[name]}." for name in keywords]
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return messages
