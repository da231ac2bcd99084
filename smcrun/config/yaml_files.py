"""YAML as people expect it: `1e-8` is a number, `no` is a word, and every key has a line."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

import yaml

from smcrun.support.errors import InputError, Key

# Far beyond any real config. They stop a wrong file, or aliases that expand without end.
MAX_BYTES = 5_000_000
MAX_DEPTH = 30
MAX_NODES = 500_000

_INTEGER = re.compile(r"[-+]?\d+(_\d+)*$")
_FLOAT = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?$")
_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null")),
    "true": True,
    "false": False,
    ".nan": math.nan,
    ".inf": math.inf,
    "+.inf": math.inf,
    "-.inf": -math.inf,
}


def _scalar(text: str) -> Any:
    if _INTEGER.match(text) and len(text) < 100:
        return int(text)
    return float(text) if _FLOAT.match(text) else _WORDS.get(text.lower(), text)


@dataclass
class Document:
    """`lines` gives the line of each key and list item."""

    content: Any
    lines: dict[Key, int] = field(default_factory=dict)


def parse_yaml(text: str, source: str) -> Document:
    try:
        _check_depth(text, source)
        root = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_explained(error, text, source)) from None
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not a text file in YAML: {error}") from None
    builder = _Builder(source)
    return Document(None if root is None else builder.build(root, ()), builder.lines)


class _Loader(yaml.BaseLoader):
    """Leaves plain scalars as text for `_scalar`, and marks nothing with a type of its own."""


def _check_depth(text: str, source: str) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=_Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{source}, line {line}: nested more than {MAX_DEPTH} deep.")


def _explained(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    mark = error.problem_mark or error.context_mark
    line = mark.line if mark else 0
    shown = [*text.split("\n"), ""][line]
    if "\\t" in str(error.problem) or shown.lstrip(" ").startswith("\t"):
        return f"{source}, line {line + 1}: a tab. YAML needs spaces; replace it with some."
    opened = error.context_mark and error.context_mark.line != line
    start = f" ({error.context} from line {error.context_mark.line + 1})" if opened else ""  # type: ignore[union-attr]
    return (
        f"{source}, line {line + 1}: this is not valid YAML: {error.problem}{start}. Check the "
        "indentation and brackets, and put formulas in quotes."
    )


class _Builder:
    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[Key, int] = {}
        self.nodes = 0

    def refuse(self, node: yaml.Node, cause: str) -> NoReturn:
        raise InputError(f"{self.source}, line {node.start_mark.line + 1}: {cause}")

    def build(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self.nodes += 1
        if self.nodes > MAX_NODES or depth > MAX_DEPTH:
            self.refuse(
                node, f"aliases expand to over {MAX_NODES:,} values, or over {MAX_DEPTH} levels."
            )
        if not re.fullmatch(r"tag:yaml.org,2002:(str|seq|map)", node.tag):
            self.refuse(node, f"the tag {node.tag} is not allowed. Put text in quotes.")
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(one, (*key, i), depth + 1) for i, one in enumerate(node.value)]
        return self.mapping(node, key, depth)

    def mapping(self, node: yaml.Node, key: Key, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name_node, value_node in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                self.refuse(name_node, "a key must be a word. Put text with braces in quotes.")
            name = name_node.value
            if name == "<<":
                parts = value_node.value if value_node.id == "sequence" else [value_node]
                if any(part.id != "mapping" for part in parts):
                    self.refuse(name_node, "<< needs a section to merge.")
                for part in parts:
                    merged = self.build(part, key, depth + 1) | merged
                continue
            if name in own:
                first = self.lines[(*key, name)]
                self.refuse(name_node, f"'{name}' is given twice; it is also on line {first}.")
            self.lines[(*key, name)] = name_node.start_mark.line + 1
            own[name] = self.build(value_node, (*key, name), depth + 1)
        return merged | own


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    is_word = isinstance(_scalar(text), str) and text.isprintable()
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, None if is_word else '"')


_Dumper.add_representer(str, _text)


def to_yaml(content: Any) -> str:
    """Text that both `parse_yaml` and any other YAML reader read back as `content`."""
    return yaml.dump(
        content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
