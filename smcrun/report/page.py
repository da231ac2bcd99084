"""The page, and the writing of it and of its figures."""

import base64
import re
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from smcrun._version import __version__
from smcrun.config.yaml_files import to_yaml
from smcrun.display.blocks import Block, Grid, Paragraph
from smcrun.report import trust
from smcrun.report.figures.gallery import Gallery, Picture, draw
from smcrun.report.run_data import RunData
from smcrun.results.files import atomically, write_text
from smcrun.results.folder import REPORT
from smcrun.support.errors import InputError

FIGURES = "figures"
_SIGNATURE = '<meta name="generator" content="smcrun'
# These keep the page under 5 MB, whatever the run.
_MOST_ROWS = 500
_MOST_CONFIG = 100_000
_MOST_PICTURE_BYTES = 4_000_000


@dataclass(frozen=True)
class Report:
    page: Path
    figures: int
    faults: list[str]


def write_report(run: RunData, answer: list[Block], folder: Path) -> Report:
    """`answer` is the summary as the terminal words it. An earlier report is replaced."""
    earlier = _earlier_figures(folder)
    gallery = draw(run)
    files = {
        folder / FIGURES / f"{picture.name}.{ending}": content
        for picture in gallery.pictures
        for ending, content in picture.files.items()
    }
    if taken := [path for path in files if path.exists() and path not in earlier]:
        raise InputError(f"{taken[0]} is in the way. Move it, or choose a folder with --out.")
    try:
        (folder / FIGURES if files else folder).mkdir(parents=True, exist_ok=True)
        for path in earlier:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror}. Choose a folder with --out."
        ) from None
    # The page goes first, since it is the record of which figures are ours to replace.
    write_text(folder / REPORT, _html(run, answer, gallery))
    for path, content in files.items():
        with atomically(path) as file:
            file.write(content)
    return Report(folder / REPORT, len(gallery.pictures), gallery.faults)


def _earlier_figures(folder: Path) -> set[Path]:
    if not (folder / REPORT).is_file():
        return set()
    page = (folder / REPORT).read_text("utf-8", errors="replace")
    if _SIGNATURE not in page:
        raise InputError(
            f"{folder / REPORT} was not written by smcrun. Move it, or choose a folder with --out."
        )
    names = re.findall(r'<figure id="(\w+)"', page)
    return {folder / FIGURES / f"{name}.{ending}" for name in names for ending in ("png", "svg")}


def _html(run: RunData, answer: list[Block], gallery: Gallery) -> str:
    environment = Environment(
        loader=PackageLoader("smcrun.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["grid"] = lambda block: isinstance(block, Grid)
    said = [one for one in answer if isinstance(one, Paragraph) and one.is_trust]
    config = to_yaml(run.config)
    if len(config) > _MOST_CONFIG:
        config = f"{config[:_MOST_CONFIG]}\n# The rest is in config.yaml."
    return environment.get_template("page.html").render(
        version=__version__,
        name=run.run.folder.resolve().name,
        summary=run.summary,
        answer=[one for one in answer if one not in said],
        most_rows=_MOST_ROWS,
        verdict=trust.verdict(run),
        grounds=[one.text for one in said] + trust.grounds(run),
        warnings=trust.warnings(run),
        gallery=gallery,
        sources=_sources(gallery.pictures),
        facts=_facts(run),
        config=config,
    )


def _sources(pictures: list[Picture]) -> dict[str, str]:
    """A data address for each picture that there is room for, the smallest first."""
    sources, room = {}, _MOST_PICTURE_BYTES
    for picture in sorted(pictures, key=lambda one: len(one.files["svg"])):
        for ending, kind in (("svg", "svg+xml"), ("png", "png")):
            encoded = base64.b64encode(picture.files[ending]).decode()
            if len(encoded) <= room:
                sources[picture.name] = f"data:image/{kind};base64,{encoded}"
                room -= len(encoded)
                break
    return sources


def _facts(run: RunData) -> dict[str, str]:
    summary, versions = run.summary, run.run.manifest.get("versions", {})
    data, progress = summary.get("data"), summary.get("progress")
    facts = {
        "Command": summary["command"],
        "Problem": summary["problem"],
        "Method": summary["method"],
        "Data": data and f"{data['file']}: {data['rows']:,} rows, {len(data['columns']):,} columns",
        "Went on from": summary.get("parent"),
        "Stopped in": progress and progress["step"],
        "Seed": str(summary["seed"]),
        "Evaluations": "evaluations" in summary and f"{summary['evaluations']:,}",
        "Time": "seconds" in summary and f"{summary['seconds']:,.2f} s",
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    return {name: fact for name, fact in facts.items() if fact}
