"""The parts of the manual's reference that are written from the code.

A page has `<!-- generated: NAME -->` and `<!-- end generated -->` around each such part.
"""

import re
from pathlib import Path

from tools.reference import calls, commands, config_keys, language, warning_codes

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
PARTS = {
    "config keys": config_keys.tables,
    "commands": commands.sections,
    "distributions": language.distributions,
    "compound distributions": language.compound_distributions,
    "functions": language.functions,
    "calls": calls.functions,
    "result": calls.result,
    "warnings": warning_codes.sections,
}
REGION = re.compile(r"(<!-- generated: ([\w ]+) -->\n).*?(<!-- end generated -->)", re.S)


def current(text: str) -> str:
    """A page with each of its generated parts written afresh."""
    return REGION.sub(lambda found: f"{found[1]}\n{PARTS[found[2]]()}\n{found[3]}", text)
