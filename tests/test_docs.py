"""The manual is true: its examples run, its links lead somewhere, and its reference is current.

A page's examples run from top to bottom, in a folder that holds copies of configs/ and problems/.

- A block whose first line is a comment with only a file's name, such as `# model.yaml`, is saved.
- In `sh` and `console` blocks, each `smcrun` command must exit with 0, or as `# exits N` says.
- Other `python` blocks are executed, and other `yaml` blocks must have real top-level keys.
- `<!-- not run: WHY -->` on the line before a block leaves it out.
"""

import itertools
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest
import yaml

from smcrun.config.spec import Sections
from tools import config_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"(?P<skip><!-- not run: [^\n]+ -->\n+)?^ *```(?P<language>\w*)\n(?P<body>.*?)^ *```",
    re.S | re.M,
)


def named(page):
    return page.relative_to(ROOT).as_posix()


def run_examples(text, cli):
    names = {"__name__": "example"}
    for block in BLOCK.finditer(text):
        language, body = block["language"], textwrap.dedent(block["body"])
        if block["skip"]:
            continue
        if file := re.match(r"# ([\w./-]+\.\w+)\n", body):
            Path(file[1]).write_text(body if language != "csv" else body[file.end() :], "utf-8")
        elif language == "python":
            exec(body, names)
        elif language == "yaml":
            assert set(yaml.safe_load(body)) <= set(Sections.model_fields), body
        elif language in ("sh", "console"):
            start = r"\$ " if language == "console" else ""
            for line in re.findall(rf"^{start}smcrun (.*)", body.replace("\\\n", " "), re.M):
                run_command(line, cli)


def run_command(line, cli):
    words = shlex.split(line, comments=True)
    reply = cli(*itertools.takewhile(lambda word: word not in (">", "|"), words))
    expected = re.search(r"# exits (\d+)", line)
    assert reply.code == (int(expected[1]) if expected else 0), f"smcrun {line}\n{reply.err}"
    if ">" in words:
        Path(words[words.index(">") + 1]).write_text(reply.out, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_the_examples_run(page, cli):
    for folder in ("configs", "problems"):
        shutil.copytree(ROOT / folder, folder)
    run_examples(page.read_text("utf-8"), cli)


@pytest.mark.parametrize(
    "example",
    [
        "```sh\nsmcrun optimize absent.yaml\n```",
        "```console\n$ smcrun problems  # exits 3\n```",
        "```yaml\n# a.yaml\nproblem: {kind: none}\n```\n```sh\nsmcrun check a.yaml\n```",
        "```yaml\nproblems: {}\n```",
        "```python\nassert 1 == 2\n```",
    ],
)
def test_a_wrong_example_is_caught_unless_it_is_left_out(example, cli):
    with pytest.raises(AssertionError):
        run_examples(example, cli)
    run_examples(re.sub(r"```\w", r"<!-- not run: it is wrong -->\n\g<0>", example), cli)


@pytest.mark.parametrize("page", [PAGES[0], *sorted(ROOT.glob("docs/**/*.md"))], ids=named)
def test_links_lead_somewhere_and_no_command_installs_by_name(page):
    text = page.read_text("utf-8")
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", text))
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)[^)]*\)", prose)
    assert [one for one in targets if not (page.parent / one).exists()] == []
    # On PyPI that name finds nothing, or a stranger's package.
    assert not re.findall(r"pip install ['\"]?smcrun(?![^\n]*@).*", text)


def test_the_config_reference_is_current():
    is_current = config_reference.PAGE.read_text("utf-8") == config_reference.reference()
    assert is_current, "docs/config.md is out of date: run `make docs`"
