"""The scatter of independent runs."""

from typing import Any

from smcrun.display.terminal import figure, say, table


def show(summary: dict[str, Any]) -> None:
    figures = dict(summary["replicates"])
    rows = [*figures.pop("parameters").items()]
    rows += [(f"({name.replace('_', ' ')})", one) for name, one in figures.items()]
    say(f"The answers of {summary['runs']} independent runs:")
    table(
        ["", "Mean", "SD", "Lowest", "Highest"],
        (
            [name, ", ".join(f"{choice}: {count}" for choice, count in one["counts"].items())]
            if "counts" in one
            else [name, one["mean"], figure(one["sd"], 3), one["min"], one["max"]]
            for name, one in rows
        ),
    )


def show_table_two(summary: dict[str, Any]) -> None:
    say(f"Table 2 of Duan, Li and Xu (2022): mean (sd) of the optimum over {summary['runs']} runs.")
    table(
        ["Method", "Round", "", "Here", "Published", "SD ratio"],
        (
            [
                row["method"],
                row["round"],
                row["parameter"],
                f"{row['mean']:.4f} ({row['sd']:.4f})",
                f"{row['published_mean']:.4f} ({row['published_sd']:.4f})",
                f"{row['sd'] / row['published_sd']:.2f}",
            ]
            for row in summary["table_2"]
        ),
    )
