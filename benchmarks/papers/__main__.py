"""Run the published experiments, and write one table of each figure beside ours."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

from benchmarks.papers import akyildiz, del_moral, duan_figures, duan_tables, geweke
from benchmarks.papers.study import ROOT, Missing, Row, Study

PAPERS = {
    "Duan, Li and Xu": duan_tables.EXPERIMENTS | duan_figures.EXPERIMENTS,
    "Geweke": geweke.EXPERIMENTS,
    "Del Moral and Doucet": del_moral.EXPERIMENTS,
    "Akyildiz, Crisan and Míguez": akyildiz.EXPERIMENTS,
}
EXPERIMENTS = {name: one for paper in PAPERS.values() for name, one in paper.items()}


def table(folder: Path) -> str:
    lines = ["| Experiment | Figure | Published | Ours | CPU s |", "|---|---|---|---|--:|"]
    for paper, experiments in PAPERS.items():
        lines.append(f"| **{paper}** | | | | |")
        for name in experiments:
            path = folder / f"{name}.rows.json"
            kept = json.loads(path.read_text()) if path.exists() else None
            rows = [Row(**row) for row in kept] if kept else [Row("Not run yet", "", "")]
            for number, row in enumerate(rows):
                seconds = "" if row.seconds is None else f"{row.seconds:.{int(row.seconds < 10)}f}"
                cells = [
                    "" if number else f"`{name}`",
                    row.figure,
                    row.published,
                    row.ours,
                    seconds,
                ]
                lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--runs", type=int, help="repeat nothing more often than this")
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "papers")
    asked = parser.parse_args(arguments)
    if unknown := [name for name in asked.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment '{unknown[0]}'. Choose from: {', '.join(EXPERIMENTS)}")
    if asked.runs is not None and asked.runs < 2:
        parser.error("--runs needs at least 2, to show a spread")
    if asked.data and not asked.data.is_dir():
        parser.error(f"{asked.data} is not a folder")
    asked.out.mkdir(parents=True, exist_ok=True)
    study = Study(asked.out.resolve(), asked.data, asked.runs)
    for name in asked.names or EXPERIMENTS:
        print(f"Running {name}", file=sys.stderr)
        path = study.folder / f"{name}.rows.json"
        try:
            rows = list(EXPERIMENTS[name](study))
        except Missing as missing:
            print(f"Skipped {name}: {missing} (make papers DATA=FOLDER).", file=sys.stderr)
            if path.exists():
                continue
            rows = [Row(f"Skipped: {missing}", "", "")]
        path.write_text(json.dumps([asdict(row) for row in rows]))
    text = table(study.folder)
    (study.folder / "table.md").write_text(text, encoding="utf-8")
    print(f"{text}\nWritten to {asked.out / 'table.md'}")


if __name__ == "__main__":
    main()
