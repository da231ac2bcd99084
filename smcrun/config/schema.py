"""The JSON Schema of a config, for editors."""

from typing import Any

from pydantic import BaseModel

from smcrun.config.sections import Sections
from smcrun.methods.registry import METHODS
from smcrun.problems.registry import PROBLEMS

_LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def config_schema() -> dict[str, Any]:
    schema = Sections.model_json_schema()
    definitions = schema.setdefault("$defs", {})

    def section(kind: str, title: str, model: type[BaseModel], is_default: bool) -> dict[str, Any]:
        one = model.model_json_schema()
        definitions.update(one.pop("$defs", {}))
        one["properties"] = {"kind": {"const": kind}, **one["properties"]}
        one["required"] = one.get("required", []) + ([] if is_default else ["kind"])
        return one | {"title": title}

    kinds = {
        "problem": [
            section(name, name, kind.load().ProblemOptions, False)
            for name, kind in PROBLEMS.items()
        ],
        "method": [
            section(
                one.kind,
                f"{one.kind} ({' and '.join(one.commands)}, {one.family} problems)",
                one.load().MethodOptions,
                one.kind == "auto",
            )
            for one in METHODS
        ],
    }
    for name, choices in kinds.items():
        described = schema["properties"][name]["description"]
        schema["properties"][name] = {"description": described, "anyOf": choices}
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **_standard(schema), "title": "smcrun config"}


def _standard(part: Any) -> Any:
    """Pydantic gives a limit its own name where the field has a validator and may be null."""
    if isinstance(part, dict):
        return {_LIMITS.get(key, key): _standard(one) for key, one in part.items()}
    return [_standard(one) for one in part] if isinstance(part, list) else part
