"""The manual is true: its examples run and print what it shows, and its reference is current.

docs/contributing.md gives the conventions of a page.
"""

import math
import re

import pytest
import yaml
from scipy import stats

from smcrun import __version__
from smcrun.model.distributions import FAMILIES
from tests.model.test_families import CASES
from tools import reference
from tools.examples.comparing import faults
from tools.examples.pages import ROOT, all_pages, blocks, is_slow, prose
from tools.reference.markup import described


def named(page):
    return page.relative_to(ROOT).as_posix()


def with_examples():
    for page in all_pages():
        text = page.read_text("utf-8")
        if any(block.is_run for block in blocks(text)):
            yield pytest.param(page, marks=[pytest.mark.slow] * is_slow(text), id=named(page))


@pytest.mark.parametrize("page", list(with_examples()))
def test_the_examples_run_and_print_what_the_page_shows(page):
    found = faults(page.read_text("utf-8"))
    assert not found, "\n".join([*found, f"To refresh it: python -m tools.examples {named(page)}"])


@pytest.mark.parametrize("page", all_pages(), ids=named)
def test_links_lead_somewhere_and_no_command_installs_by_name(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(text)))
    assert [one for one in targets if not (page.parent / one).exists()] == []
    # On PyPI that name finds nothing, or a stranger's package.
    assert not re.findall(r"pip install ['\"]?smcrun(?![^\n]*@).*", text)


def test_every_page_is_in_the_sites_menu():
    def listed(entry):
        if isinstance(entry, str):
            return [entry]
        inner = entry.values() if isinstance(entry, dict) else entry
        return [page for one in inner for page in listed(one)]

    menu = listed(yaml.safe_load((ROOT / "mkdocs.yml").read_text("utf-8"))["nav"])
    assert sorted(f"docs/{page}" for page in menu) == sorted(map(named, ROOT.glob("docs/**/*.md")))


def test_the_generated_parts_are_current():
    texts = {page.name: page.read_text("utf-8") for page in reference.FOLDER.glob("*.md")}
    parts = [found[2] for text in texts.values() for found in reference.REGION.finditer(text)]
    assert sorted(parts) == sorted(reference.PARTS)
    stale = [name for name, text in texts.items() if reference.current(text) != text]
    assert not stale, "run `python -m tools.reference`"


def test_every_warning_is_listed_and_one_with_no_description_is_refused():
    codes = reference.warning_codes.codes()
    assert {"on_bound", "rows_dropped", "no_bayes_factor"} <= codes
    page = (reference.FOLDER / "warnings.md").read_text("utf-8")
    assert sorted(re.findall(r"^### (\w+)$", page, re.M)) == sorted(codes)
    with pytest.raises(ValueError, match=r"lacks \['new_code'\]"):
        described("warnings", {*codes, "new_code"})


def test_every_figure_is_listed():
    sources = "".join(one.read_text("utf-8") for one in ROOT.glob("smcrun/report/figures/*.py"))
    names = set(re.findall(r'CaptionedFigure\(\s*f?"([a-z_]*[a-z])["{]', sources))
    assert len(names) > 20
    page = (reference.FOLDER / "reports.md").read_text("utf-8")
    assert names - set(re.findall(r"`(\w+)`", page)) == set()


@pytest.mark.parametrize("name", FAMILIES)
def test_a_distributions_scipy_form_is_the_one_that_it_is_tested_against(name):
    groups = described("distributions", FAMILIES).values()
    form = next(group[name]["scipy"] for group in groups if name in group)
    tested, argument_sets = CASES[name]
    for arguments in argument_sets:
        names = dict(zip(FAMILIES[name].arguments, arguments, strict=True))
        stated = eval(f"stats.{form}", {"stats": stats, "exp": math.exp, **names})
        assert stated.ppf([0.1, 0.8]) == pytest.approx(tested(*arguments).ppf([0.1, 0.8]))


def test_the_changelog_and_the_citation_have_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == __version__
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
