"""A stored run's report, with the answer in the words that the terminal uses."""

import sys
from pathlib import Path

from smcrun.display.answer import show_sections
from smcrun.display.terminal import printable, recorded
from smcrun.report.page import FIGURES, write_report
from smcrun.report.run_data import RunData
from smcrun.results.stored import StoredRun


def report_on(folder: Path, out: Path | None = None) -> str:
    """Returns a sentence that says where the report is."""
    run = StoredRun(folder)
    with run.reading("summary.json"):
        run_data = RunData(run)
        with recorded() as answer:
            show_sections(run_data.summary)
    report = write_report(run_data, answer, out or folder)
    for fault in report.faults:
        print(f"Warning: {printable(fault)}", file=sys.stderr)
    figures = f", and {report.figures} figure(s) in {report.page.parent / FIGURES}"
    return printable(f"Wrote {report.page}{figures if report.figures else ''}.")
