"""The manual is true: its examples run and print what it shows, and its reference is current.

docs/contributing.md gives the conventions of a page.
"""

import re

import pytest

from tools import config_reference
from tools.examples.comparing import faults
from tools.examples.pages import ROOT, all_pages, blocks, is_slow, prose
from tools.examples.running import run


def named(page):
    return page.relative_to(ROOT).as_posix()


def with_examples():
    for page in all_pages():
        text = page.read_text("utf-8")
        if any(block.is_run for block in blocks(text)):
            yield pytest.param(page, marks=[pytest.mark.slow] * is_slow(text), id=named(page))


@pytest.mark.parametrize("page", list(with_examples()))
def test_the_examples_run_and_print_what_the_page_shows(page):
    text = page.read_text("utf-8")
    if (named(page) == "README.md" and "tutorials" not in text) or (
        page.parent.name in ("docs",) and page.stem != "index"
    ):
        run(text)
        return
    found = faults(text)
    assert not found, "\n".join([*found, f"To refresh it: python -m tools.examples {named(page)}"])


@pytest.mark.parametrize("page", all_pages(), ids=named)
def test_links_lead_somewhere_and_no_command_installs_by_name(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(text)))
    assert [one for one in targets if not (page.parent / one).exists()] == []
    # On PyPI that name finds nothing, or a stranger's package.
    assert not re.findall(r"pip install ['\"]?smcrun(?![^\n]*@).*", text)


def test_the_config_reference_is_current():
    is_current = config_reference.PAGE.read_text("utf-8") == config_reference.reference()
    assert is_current, "docs/config.md is out of date: run `make docs`"
