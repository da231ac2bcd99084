"""Every warning: what it means, and the advice that a report gives for it."""

import ast
import textwrap
from pathlib import Path

import smcrun
from smcrun.report.advice import DOUBTS, NOTES
from tools.reference.markup import anchor, described


def codes() -> set[str]:
    """Those with advice, and those that any `Notice` names, as `compare` and `predict` do."""
    found = {*DOUBTS, *NOTES}
    for file in Path(smcrun.__file__).parent.rglob("*.py"):
        if "Notice(" not in (source := file.read_text("utf-8")):
            continue
        for node in ast.walk(ast.parse(source)):
            match node:
                case ast.Call(ast.Name("Notice"), [ast.Constant(str(code)), *_]):
                    found.add(code)
    return found


def sections() -> str:
    groups = described("warnings", codes())
    parts = ["".join(f"- [{heading}](#{anchor(heading)})\n" for heading in groups)]
    for heading, group in groups.items():
        parts.append(f"## {heading}\n")
        for code, about in sorted(group.items()):
            # A warning that no report shows has its advice beside its meaning.
            if isinstance(about, list):
                about, advice = about
            else:
                advice = NOTES.get(code) or DOUBTS[code]
            kind = "*A note.* " * (code in NOTES)
            parts += [f"### {code}\n", _filled(kind + about), _filled(f"**What to do:** {advice}")]
    return "\n".join(parts)


def _filled(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) + "\n"
