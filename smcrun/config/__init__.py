"""From YAML text to a validated run."""
