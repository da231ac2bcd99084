"""SIGKILL every method at random moments, resume it, and compare with an unbroken run.

Each is also run on 2 and 3 worker processes, and with `--cluster` on two Dask workers.
"""

import argparse
import contextlib
import random
import tempfile
import time
from pathlib import Path

from benchmarks.every_method import CASES, differences, run, run_and_kill


def killed(arguments: list[str], whole: Path, seconds: float, kills: int) -> tuple[int, int]:
    """How many runs it took to land so many kills, and how many of those ended differently."""
    chance, landed, runs, wrong = random.Random(1), 0, 0, 0
    while landed < kills:
        runs += 1
        folder = whole.with_name(f"broken{runs}")
        command = [*arguments, "--out", folder, "--workers", 1]
        for attempt in range(7):
            # A resumed run needs a moment to find its place.
            delay = chance.uniform(0, 0.5 * seconds + 0.03 * bool(attempt))
            if not run_and_kill(command, folder, delay):
                break
            landed += 1
            command = ["resume", folder, "--workers", 1]
        run(["resume", folder, "--workers", 1])
        wrong += bool(differences(whole, folder))
    return runs, wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--workers", type=int, nargs="*", default=[2, 3])
    parser.add_argument("--cluster", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        scratch, failures, wholes = Path(stack.enter_context(tempfile.TemporaryDirectory())), 0, {}
        for number, name in enumerate(options.cases):
            whole = scratch / str(number) / "whole"
            arguments = CASES[name].arguments(whole.parent)
            # The first run loads what the method needs, and the second is timed.
            for folder in (whole.with_name("first"), whole)[not options.kills :]:
                started = time.perf_counter()
                run([*arguments, "--out", folder, "--workers", 1])
            wholes[name] = arguments, whole
            if options.kills:
                runs, wrong = killed(arguments, whole, time.perf_counter() - started, options.kills)
                print(f"{name}: {options.kills}+ kills in {runs} runs, {wrong} differ", flush=True)
                failures += wrong

        # Forking is over, so threads may start.
        venues = [("--workers", count) for count in options.workers]
        if options.cluster:
            from benchmarks.workers import local_cluster

            venues.append(("--cluster", stack.enter_context(local_cluster(2, 1))))
        for name, (arguments, whole) in wholes.items():
            for number, context in enumerate(venues):
                folder = whole.with_name(f"spread{number}")
                run([*arguments, "--out", folder, *context])
                found = differences(whole, folder)
                print(f"{name}, {context[0]} {context[1]}: {found or 'the same'}", flush=True)
                failures += bool(found)
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
