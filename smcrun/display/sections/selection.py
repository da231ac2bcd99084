"""What a selection of terms adds to its optimum: validation, the candidates and the rivals."""

from typing import Any

from smcrun.display.terminal import say, table
from smcrun.support.errors import first_few


def show(summary: dict[str, Any]) -> None:
    selection = summary["selection"]
    removed = selection["removed"]
    forced = f", {len(selection['forced'])} of them forced," if selection["forced"] else ""
    say(
        f"The model has {selection['size']} term(s){forced} from {selection['candidates']:,} "
        f"candidates; {removed['constant']:,} constant and {removed['duplicate']:,} duplicate "
        "ones were removed first."
    )
    is_normal = selection.get("family", "normal") == "normal"
    if "cv_r_squared" in selection:
        score = "R²" if is_normal else "Share of the deviance explained"
        first, last = selection["sizes_tried"]
        say(
            f"{selection['folds']}-fold cross-validation chose that size, from {first} to {last}. "
            f"{score} on held-out rows: {selection['cv_r_squared']:.4f} ± "
            f"{selection['cv_standard_error']:.2g} (see cross_validation.csv)."
        )
    if rivals := selection.get("runners_up"):
        say(
            "The next best subsets (more in subsets.csv, with the terms' frequencies in terms.csv):"
        )
        heading, key = ("R²", "r_squared") if is_normal else ("Log-likelihood", "log_likelihood")
        table(
            ["With", "In place of", heading],
            ([", ".join(one["added"]), ", ".join(one["removed"]), one[key]] for one in rivals),
            text_columns=2,
        )


def show_subset(summary: dict[str, Any]) -> None:
    subset = summary["subset"]
    selected = subset["selected"]
    say(
        f"It uses {len(selected)} of {subset['candidates']:,} elements"
        f"{': ' * bool(selected)}{first_few(selected, 30)}. "
        f"The searches solved {subset['solved']:,} subset(s)."
    )
    if rivals := subset["runners_up"]:
        say("The next best of those (more in other_subsets.csv):")
        table(
            ["With", "In place of", "Value"],
            ([", ".join(x["added"]), ", ".join(x["removed"]), x["value"]] for x in rivals),
            text_columns=2,
        )
