"""The cutoffs between grades, and how far each can move."""

from typing import Any

from smcrun.display.terminal import say, table


def show(summary: dict[str, Any]) -> None:
    ratings = summary["ratings"]
    say("With the others held, each cutoff gives the same value over this interval:")
    table(
        ["Cutoff", "Between", "From", "To"],
        (
            [one["parameter"], f"{one['below']} and {one['above']}", one["low"], one["high"]]
            for one in ratings["cutoffs"]
        ),
        text_columns=2,
    )
    say(
        f"{ratings['ratings_followed']:,} ratings were followed for {ratings['horizon']}, "
        f"{ratings['defaulted']:,} of them into default. Left out were {ratings['withdrawn']:,} "
        f"withdrawn ones, and {ratings['too_late']:,} too near the panel's end. migration.csv has "
        "the fitted rates beside the target."
    )
    if scale := ratings.get("scale"):
        say(
            f"ratings.csv has each firm's implied rating at each date, and rating_scale.csv the "
            f"probabilities that the {len(scale)} ratings span: {', '.join(scale)}."
        )
