"""The keys with which a likelihood or a fit asks for robust standard errors."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from smcrun.support.errors import Key

if TYPE_CHECKING:
    from smcrun.data.table import Table

ERRORS_BY: Key = ("problem", "errors_by")

Errors = Annotated[
    Literal["model", "robust"] | None,
    Field(
        description="`robust` gives sandwich standard errors, which hold even if the model has the "
        "variance wrong. Default: the model's own."
    ),
]
ErrorsBy = Annotated[
    str | None,
    Field(
        description="A column. Rows with one label may be correlated, and the standard errors are "
        "robust to that."
    ),
]


def cluster_column(errors_by: str | None, table: "Table") -> dict[Key, str]:
    """As one of the formulas that a model must know in every row."""
    return {ERRORS_BY: table.resolve(errors_by, ERRORS_BY)} if errors_by else {}
