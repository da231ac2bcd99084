import json


def schema() -> None:
    """Print the JSON Schema of a config, for editors.

    \b
    Example:
      smcrun schema > smcrun.schema.json
    """
    from smcrun.config.schema import config_schema

    print(json.dumps(config_schema(), indent=2))
