from smcrun.cli.flags import Config, RunFlags, with_run_flags


@with_run_flags
def optimize(config: Config, *, flags: RunFlags) -> None:
    """Find the global optimum, and say how far to trust it.

    \b
    Example:
      smcrun optimize configs/bimodal.yaml --seed 1
    """
    from smcrun.cli.launching import launch_config

    launch_config("optimize", config, flags)
