"""The tables of a config's keys, from its JSON Schema."""

import json
import re
from typing import Any

from smcrun.config.schema import config_schema
from smcrun.problems.registry import PROBLEMS
from tools.reference.markup import anchor, table

Schema = dict[str, Any]

_NOUNS = {
    "string": "text",
    "integer": "integer",
    "number": "number",
    "boolean": "`true` or `false`",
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
        links = {"problem": "see [Problems](#problems)", "method": "see [Methods](#methods)"}
        fields = {name: one | {"link": links.get(name)} for name, one in top.items()}
        parts = [
            "## Top level\n",
            *self._tables(self.schema | {"properties": fields}, ""),
        ]
        parts += [
            "## Problems\n",
            "`problem.kind` is one of these. Its family decides which methods apply.\n",
        ]
        rows = [
            (f"[`{name}`](#{anchor(name)})", one.family, one.description)
            for name, one in PROBLEMS.items()
        ]
        parts.append(table(("Kind", "Family", "What it is"), rows))
        first_with: dict[str, str] = {}
        for one in top["problem"]["anyOf"]:
            own = {name: field for name, field in one["properties"].items() if name != "kind"}
            first = first_with.setdefault(json.dumps(own), one["title"])
            parts.append(f"### {one['title']}\n")
            if own and first != one["title"]:
                parts.append(f"It has the keys of [`{first}`](#{anchor(first)}).\n")
            else:
                parts += self._tables(one, "problem.")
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
        methods = sorted(methods, key=lambda one: one["title"].split(", ")[-1])
        rows = [
            (f"[{one['title']}](#{anchor(one['title'])})", one["description"].split("\n\n")[0])
            for one in methods
        ]
        parts.append("A method's other keys depend on the command and on the problem's family.\n")
        parts.append(table(("Method", "What it is"), rows))
        for one in methods:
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
            default = "; required" if name in section.get("required", []) else _default(field)
            takes = field.get("link") or self._kind(field)
            rows.append((f"`{name}`", f"{field['description']}<br>*{takes}{default}*"))
        if rows:
            parts.append(table(("Key", "Meaning and value"), rows))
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
                return f"[{home}](#{anchor(home)})"
            return self._kind(self.definitions[name])
        if "anyOf" in field:
            kinds = (self._kind(one) for one in field["anyOf"] if one.get("type") != "null")
            return " or ".join(dict.fromkeys(kinds))
        if values := field.get("enum") or ([field["const"]] if "const" in field else []):
            return ", ".join(map(_literal, values))
        noun = "path" if field.get("format") == "path" else _NOUNS.get(field.get("type", ""), "any")
        if isinstance(inner := field.get("items") or field.get("additionalProperties"), dict):
            plural = re.sub(r"\b(integer|number|path|list|text)\b", r"\1s", self._kind(inner))
            return f"{noun} of {plural}" if noun == "list" else f"names with {plural}"
        limits = [f"{sign} {_number(field[key])}" for key, sign in _LIMITS.items() if key in field]
        return f"{noun} {' and '.join(limits)}".strip()


def _number(value: float) -> str:
    return f"{int(value):,}" if value == int(value) else f"{value:g}"


def _literal(value: Any) -> str:
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _default(field: Schema) -> str:
    default = field.get("default")
    return "" if default in (None, [], {}) else f"; default {_literal(default)}"


def tables() -> str:
    return Reference(config_schema()).text()
