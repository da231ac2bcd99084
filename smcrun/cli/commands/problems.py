import json

from smcrun.cli.flags import Json


def problems(as_json: Json = False) -> None:
    """List the kinds of problem, and the methods for each.

    \b
    Example:
      smcrun problems
    """
    from smcrun.display.terminal import say, table
    from smcrun.methods.registry import methods_for
    from smcrun.problems.registry import PROBLEMS

    commands = ("optimize", "sample")
    if as_json:
        listing = {
            name: {"description": kind.description}
            | {command: list(methods_for(kind.family, command)) for command in commands}
            for name, kind in PROBLEMS.items()
        }
        print(json.dumps(listing, indent=2))
        return
    rows = [(name, kind.description, kind.family) for name, kind in PROBLEMS.items()]
    table(["Problem", "What it is", "Family"], rows, text_columns=3)
    table(
        ["Family", *(f"Methods for {command}" for command in commands)],
        (
            [family, *(", ".join(methods_for(family, command)) for command in commands)]
            for family in dict.fromkeys(kind.family for kind in PROBLEMS.values())
        ),
        text_columns=3,
    )
    say("`smcrun init PROBLEM` writes a config to start from.")
