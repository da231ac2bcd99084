"""The keys that say what to do with an objective, of which a config gives exactly one."""

from typing import Any

from smcrun.support.errors import InputError
from smcrun.support.options import Options


def chosen_goal(
    options: Options, keys: tuple[str, ...] = ("minimize", "maximize")
) -> tuple[Any, Any]:
    """The key that was given, and its value."""
    given = [key for key in keys if getattr(options, key) is not None]
    if len(given) != 1:
        raise InputError(f"give exactly one of: {', '.join(keys)}.", ("problem", *given[1:2]))
    return given[0], getattr(options, given[0])
