"""Results of finished runs in a file, so that a long comparison can be made in parts."""

import json
from collections.abc import Callable
from pathlib import Path


class KeptRuns:
    """Calls `run` once for each case. With no `path`, nothing outlasts the process."""

    def __init__(self, run: Callable[..., float], path: Path | None) -> None:
        self.run, self.path = run, path
        lines = path.read_text().splitlines() if path and path.exists() else []
        self.done = {tuple(case): result for case, result in map(json.loads, lines)}

    def __call__(self, *case: str | int) -> float:
        if case not in self.done:
            self.done[case] = self.run(*case)
            if self.path:
                with self.path.open("a") as log:
                    print(json.dumps([case, self.done[case]]), file=log)
        return self.done[case]
