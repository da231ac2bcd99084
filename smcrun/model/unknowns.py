"""What a config and a model each know of a parameter."""

from dataclasses import dataclass
from typing import Any

from smcrun.model.distributions.law import Law
from smcrun.model.distributions.record import Domain
from smcrun.model.graph import Axis
from smcrun.model.syntax import Place


@dataclass(frozen=True)
class Listed:
    """What `parameters` says of a parameter's shape. `choices` are given if any is text."""

    size: int | None = None
    by: str | None = None
    choices: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Unknown:
    """A parameter as the model has it. `size` is None for a single number.

    `prior` is its statement's right side and `law` what that means, or None if it is `flat`.
    `domains` are those of the arguments as which it stands alone.
    """

    size: int | None = None
    axis: Axis | None = None
    prior: str | None = None
    law: Law | None = None
    domains: tuple[Domain, ...] = ()
    place: Place | None = None
    is_implicit: bool = False
