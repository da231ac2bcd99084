from smcrun.cli.flags import Config, RunFlags, with_run_flags


@with_run_flags
def sample(config: Config, *, flags: RunFlags) -> None:
    """Draw from the posterior, and estimate the evidence.

    \b
    Example:
      smcrun sample model.yaml --data visits.csv
    """
    from smcrun.cli.launching import launch_config

    launch_config("sample", config, flags)
