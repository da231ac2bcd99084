"""Write docs/config.md from the JSON Schema: `make docs`."""

import json
import re
from pathlib import Path
from typing import Any

from smcrun.config.schema import config_schema
from smcrun.problems.registry import PROBLEMS

PAGE = Path(__file__).parents[1] / "docs" / "config.md"
Schema = dict[str, Any]

_OPENING = """\
# Config reference

<!-- Written by `make docs` from the descriptions of the config's fields. Edit those. -->

A config is a YAML file, or a dict in Python. Only `problem` is always required. Paths are relative
to the config's own folder, and `--set a.b=value` overrides any key. `smcrun init KIND` writes a
config to start from, `smcrun check CONFIG` validates one, and `smcrun schema` prints this
reference as JSON Schema, for editors.

[Top level](#top-level) · [Problems](#problems) · [Methods](#methods)
"""
_NOUNS = {
    "string": "text",
    "integer": "integer",
    "number": "number",
    "boolean": "`true`, `false`",
    "object": "mapping",
    "array": "list",
}
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


class Reference:
    def __init__(self, schema: Schema) -> None:
        self.schema, self.definitions = schema, schema["$defs"]
        # A section that several keys share is spelled out once, under the first of them.
        self.homes: dict[str, str] = {}

    def text(self) -> str:
        top = self.schema["properties"]
        links = {"problem": "[below](#problems)", "method": "[below](#methods)"}
        fields = {name: one | {"link": links.get(name)} for name, one in top.items()}
        parts = [
            _OPENING,
            "## Top level\n",
            *self._tables(self.schema | {"properties": fields}, ""),
        ]
        parts += [
            "## Problems\n",
            "`problem.kind` is one of these. Its family decides which methods apply.\n",
        ]
        rows = [
            (f"[`{name}`](#{_anchor(name)})", one.family, one.description)
            for name, one in PROBLEMS.items()
        ]
        parts.append(_table(("Kind", "Family", "What it is"), rows))
        for one in top["problem"]["anyOf"]:
            parts += [f"### {one['title']}\n", *self._tables(one, "problem.")]
        return "\n".join([*parts, *self._methods(top["method"]["anyOf"])])

    def _methods(self, methods: list[Schema]) -> list[str]:
        shared = {
            name: field
            for name, field in methods[0]["properties"].items()
            if all(one["properties"].get(name) == field for one in methods)
        }
        parts = [
            "## Methods\n",
            "`method.kind` is `auto` unless it is set. Every method takes these keys:\n",
        ]
        parts += self._tables({"properties": shared}, "method.")
        for one in sorted(methods, key=lambda one: one["title"].split(", ")[-1]):
            own = {name: field for name, field in one["properties"].items() if name not in shared}
            parts += [f"### {one['title']}\n", *self._tables(one | {"properties": own}, "method.")]
        return parts

    def _tables(self, section: Schema, prefix: str) -> list[str]:
        """The section's own, then one for each section within it that is new."""
        parts = [f"{section['description']}\n"] if prefix and "description" in section else []
        rows, within = [], []
        for name, field in section["properties"].items():
            if name == "kind":
                continue
            for inner in re.findall(r'"#/\$defs/(\w+)"', json.dumps(field)):
                is_section = "properties" in self.definitions[inner] and not field.get("link")
                if is_section and inner not in self.homes:
                    is_by_name = "additionalProperties" in json.dumps(field)
                    self.homes[inner] = f"{prefix}{name}{'.NAME' if is_by_name else ''}"
                    within.append(inner)
            default = "required" if name in section.get("required", []) else _default(field)
            rows.append(
                (f"`{name}`", field.get("link") or self._kind(field), default, field["description"])
            )
        if rows:
            parts.append(_table(("Key", "Value", "Default", "Meaning"), rows))
        for inner in within:
            home = self.homes[inner]
            parts += [
                f"{'####' if prefix else '###'} {home}\n",
                *self._tables(self.definitions[inner], f"{home}."),
            ]
        return parts

    def _kind(self, field: Schema) -> str:
        if "$ref" in field:
            name = field["$ref"].rpartition("/")[2]
            if home := self.homes.get(name):
                return f"[{home}](#{_anchor(home)})"
            return self._kind(self.definitions[name])
        if "anyOf" in field:
            kinds = (self._kind(one) for one in field["anyOf"] if one.get("type") != "null")
            return " or ".join(dict.fromkeys(kinds))
        if values := field.get("enum") or ([field["const"]] if "const" in field else []):
            return ", ".join(map(_literal, values))
        noun = "path" if field.get("format") == "path" else _NOUNS.get(field.get("type", ""), "any")
        if isinstance(inner := field.get("items") or field.get("additionalProperties"), dict):
            return f"{noun} of {self._kind(inner)}"
        limits = [f"{sign} {field[key]:g}" for key, sign in _LIMITS.items() if key in field]
        return f"{noun} {', '.join(limits)}".strip()


def _literal(value: Any) -> str:
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _default(field: Schema) -> str:
    return "" if field.get("default") in (None, [], {}) else _literal(field["default"])


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w-]", "", heading.lower())


def _table(headings: tuple[str, ...], rows: list[Any]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([" ".join(cell.replace("|", r"\|").split()) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def reference() -> str:
    return Reference(config_schema()).text()


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
