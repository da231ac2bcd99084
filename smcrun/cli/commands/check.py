import sys
from contextlib import redirect_stdout

from smcrun.cli.flags import Assignments, Config, Data, Json, RunFlags


def check(
    config: Config, assignments: Assignments = None, data: Data = None, as_json: Json = False
) -> None:
    """Validate a config, try its objective, and say what a run would do.

    \b
    Example:
      smcrun check model.yaml
    """
    from smcrun.api import reading
    from smcrun.cli.launching import overridden
    from smcrun.config.source import Source
    from smcrun.config.spec import Spec
    from smcrun.display.answer import show_warnings
    from smcrun.display.terminal import say
    from smcrun.results.files import json_text

    spec = Spec.of(overridden(Source.of(config), RunFlags(assignments, data=data)))
    with redirect_stdout(sys.stderr):
        found = reading.check(spec)
    if as_json:
        print(json_text(found), end="")
        return
    for line in (f"{config} is valid.", *found["findings"], found["plan"]):
        say(line)
    show_warnings(found["warnings"])
