"""The check of the manual fails on what is wrong, and not on what chance changes."""

import re

import pytest

from tools.examples.__main__ import refresh
from tools.examples.comparing import faults, refreshed
from tools.examples.running import ExampleError, run

TABLE = """\
 Parameter      Mean   MC error        SD     2.5%      50%    97.5%
────────────────────────────────────────────────────────────────────
 level[1]     5.3566     0.0018    0.3123    4.729    5.358    5.972
"""
MEAN = """
```python
import smcrun
from scipy import stats

result = smcrun.sample(
    log_likelihood=lambda a: -(a - 3)**2 / 2, parameters={"a": stats.norm(3, 9)}, vectorized=True,
    method={"kind": "tempered", "particles": 200}, seed=1,
)
print("mean", round(result.summary["posterior"]["a"]["mean"], 5))
```

```text
```
"""


def page(shown, printed):
    return f"```python\nprint({printed!r})\n```\n\nIt prints:\n\n```text\n{shown}\n```\n"


@pytest.mark.parametrize(
    "example",
    [
        "```sh\nsmcrun optimize absent.yaml\n```",
        "```console\n$ smcrun problems  # exits 3\n```",
        "```console\n$ make demo\n```",
        "```yaml\n# a.yaml\nproblem: {kind: none}\n```\n```sh\nsmcrun check a.yaml\n```",
        "```yaml\nproblems: {}\n```",
        "```python\nassert 1 == 2\n```",
    ],
)
def test_an_example_that_fails_is_caught_unless_it_is_left_out(example):
    with pytest.raises(ExampleError):
        run(example)
    run(re.sub(r"```\w", r"<!-- not run: it is wrong -->\n\g<0>", example))


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("Lowest: -0.87798596", "Lowest: -0.8779859597"),
        (" y   -4.27e-11", " y   3.1e-09"),
        ("x 1", "x 0.9999999"),
        ("[0.5    0.6177]", "[0.4999 0.6177]"),
        ("Log evidence: -93.8237 ± 0.0026", "Log evidence: -93.8301 ± 0.0031"),
        ("after 1,200 evaluations in 0.3 s", "after 900 evaluations in 12 s"),
        ("25 of 46 independent searches reached it.", "8 of 9 independent searches reached it."),
        ("a\nOther optima met: 1, 2.", "a"),
        ("a\n...\nd 4", "a\nb\nd 3\nd 4"),
        ("a", "a\nStatus: converged.\nSaved in results/run1."),
        ("word " * 18 + "\n  and the rest of it", "word " * 18 + "and the rest of it"),
        (TABLE, TABLE.replace("5.3566", "5.3521").replace("5.972", "5.99")),
    ],
)
def test_what_another_run_could_print_is_accepted(shown, printed):
    assert faults(page(shown, printed)) == []


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("Lowest: -0.8779", "Lowest: -0.8776"),
        ("Lowest: 0.5", "Lowest: 0.58"),
        ("Lowest: 0.8779", "Lowest: -0.8779"),
        ("Lowest: 1.5", "Highest: 1.5"),
        ("It uses 80 rows.", "It uses 81 rows."),
        ("Log evidence: -93.8237 ± 0.0026", "Log evidence: -93.9237 ± 0.0026"),
        ("Log evidence: -93.8237 ± 0.26", "Log evidence: -93.8237 ± 0.0026"),
        ("a", "a\nWarning: it is wrong."),
        ("a\nb", "a"),
        ("", "a"),
        ("...\nc\nb", "a\nb\nc"),
        ("Status: limit.", "Status: converged."),
        (TABLE, TABLE.replace("5.3566", "5.3966")),
        (TABLE, TABLE.replace("0.3123", "0.3623")),
        (TABLE, TABLE.replace("5.972", "6.172")),
        (TABLE, TABLE.replace("level[1]", "level[2]")),
    ],
)
def test_a_wrong_figure_or_a_stale_word_is_caught_and_mended(shown, printed):
    text = page(shown, printed)
    assert faults(text)
    assert faults(refreshed(text, run(text))) == []


def test_a_figure_with_no_stated_error_is_judged_by_the_scatter_of_other_runs():
    text = refreshed(MEAN, run(MEAN))
    assert run(MEAN, variation=1).outputs[0].printed not in text
    assert faults(text, variation=1) == []
    assert faults(re.sub(r"mean \d\.\d+", "mean 5.00001", text))


def test_refreshing_keeps_omissions_and_renews_pictures(tmp_path):
    file = tmp_path / "page.md"
    start = "```text\n# a.txt\nb 1\nc 2\nd 3\n```\n```console\n$ cat a.txt | tail -n 3\n"
    end = "```\n<!-- picture: a.txt -->\n![A picture](a.png)\n"
    file.write_text(f"{start}...\nc 7\n...\n{end}")
    refresh(file)
    assert file.read_text() == f"{start}...\nc 2\n...\n{end}"
    assert (tmp_path / "a.png").read_text().endswith("d 3\n")
    with pytest.raises(ExampleError, match="no example writes"):
        run(end[4:])
