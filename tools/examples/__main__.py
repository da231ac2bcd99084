"""Rewrite the output and the pictures that pages show, from a real run of their examples."""

import argparse
import sys
import time
from pathlib import Path

from tools.examples.comparing import faults, refreshed
from tools.examples.pages import all_pages
from tools.examples.running import ExampleError, run


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    transcript = run(text)
    page.write_text(refreshed(text, transcript), "utf-8")
    for link, content in transcript.pictures.items():
        (page.parent / link).write_bytes(content)


def main() -> int:
    parser = argparse.ArgumentParser("python -m tools.examples", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument(
        "--check",
        type=int,
        metavar="N",
        help="change nothing, and test the pages with the Nth other set of random numbers, as "
        "another processor would; 0 is this one",
    )
    arguments = parser.parse_args()
    has_failed = False
    for page in arguments.pages or all_pages():
        start, found = time.process_time(), []
        try:
            if arguments.check is None:
                refresh(page.resolve())
            else:
                found = faults(page.read_text("utf-8"), arguments.check)
        except ExampleError as error:
            found = [str(error)]
        print(f"{page}: {time.process_time() - start:.1f} s", *found, sep="\n", flush=True)
        has_failed |= bool(found)
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
