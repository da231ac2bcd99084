"""The `data` section of a config."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr

from smcrun.support.options import Count, InputPath, Options

Line = Annotated[Count, Field(ge=1)]


class DataOptions(Options):
    """Where the table is. Every other key is needed only where a message asks for it."""

    path: InputPath = Field(
        description="The table: delimited text, Excel, Parquet, Feather, Stata, SAS or JSON, "
        "which may be compressed."
    )
    missing: Literal["drop", "error"] = Field(
        default="drop",
        description="For a row with an empty cell in a used column: drop it and say so, or stop.",
    )
    missing_values: tuple[str, ...] = Field(
        default=(), description="Further spellings of an empty cell, such as `-999` or `unknown`."
    )
    text: tuple[str, ...] = Field(
        default=(), description="Columns to read as text (categories), although they hold numbers."
    )
    keep_case: tuple[str, ...] = Field(
        default=(),
        description="Columns of text in which letter case and spacing tell labels apart, as in "
        "`AA`, `Aa` and `aa`.",
    )
    encoding: str | None = Field(
        default=None, description="The character encoding, such as `cp1250`. Default: detected."
    )
    delimiter: str | None = Field(
        default=None,
        pattern=r'^(tab|whitespace|[^"\r\n])$',
        description="One character, `tab` or `whitespace`. Default: detected.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None,
        description="The decimal mark; the other sign groups thousands. Default: detected.",
    )
    header: Literal[False] | Line | None = Field(
        default=None,
        description="The line that names the columns, from 1; `false` if none. Default: detected.",
    )
    footer: Annotated[Count, Field(ge=0)] | None = Field(
        default=None,
        description="How many last rows are totals, means or the like, to be left out; 0 if all "
        "are data. Default: detected.",
    )
    columns: tuple[str, ...] | None = Field(
        default=None, description="Names for all the columns, in place of the header's."
    )
    skip: tuple[Line, ...] = Field(
        default=(), description="Lines to leave out, from 1, such as a line of units."
    )
    sheet: str | None = Field(
        default=None,
        description="The sheet of a workbook, by name. Default: the one with the model's columns.",
    )
    member: str | None = Field(
        default=None, description="The file to read, in a zip or tar archive that holds several."
    )
    date_format: str | None = Field(
        default=None, description="How dates are written, such as `%d/%m/%Y`. Default: detected."
    )

    _frame: Any = PrivateAttr(default=None)

    @property
    def frame(self) -> Any:
        """The DataFrame that stands for the file, if there is one."""
        return self._frame

    def holding(self, frame: Any) -> Self:
        copy = self.model_copy()
        copy._frame = frame
        return copy


Data = Annotated[
    DataOptions | None,
    BeforeValidator(
        lambda value: {"path": value} if isinstance(value, str) else value,
        json_schema_input_type=DataOptions | str | None,
    ),
]
"""The `data` section, where bare text is its path."""
