import json
import os
import signal
import sys
from pathlib import Path

import pytest

from benchmarks.every_method import differences
from tests.processes import is_running, lines, start, wait_until

BOWL = 'awk -v x="$1" -v y="$2" \'BEGIN { printf "%.17g\\n", (x - 1)^2 + (y + 2)^2 }\''
BOX = {"x": {"bounds": [-5, 5]}, "y": {"bounds": [-5, 5]}}
ONE_POINT = {"x": {"fixed": 0.5}, "y": {"fixed": 2}}


def configure(script, parameters=ONE_POINT, method=None, **problem):
    """`$HERE` in the script is the test's folder."""
    Path("sim").write_text(f"#!/bin/sh\nHERE='{Path.cwd()}'\n{script}\n")
    Path("sim").chmod(0o755)
    problem = {"kind": "command", "minimize": ["./sim", "{x}", "{y}"]} | problem
    config = {"problem": problem, "parameters": parameters, "method": method, "seed": 1}
    Path("c.yaml").write_text(json.dumps(config))
    return "c.yaml"


def calls(folder):
    return [json.loads(line) for line in lines(Path(folder, "calls.jsonl"))]


def test_a_program_that_fails_on_a_tenth_of_its_calls_still_leads_to_the_optimum(cli):
    script = f"""
    case $(( $(echo "$1 $2" | cksum | cut -d' ' -f1) % 30 )) in
      0) setsid sleep 600 & echo $! >> "$HERE/pids"; echo $$ >> "$HERE/pids"; sleep 600;;
      1) echo "mesh collapsed" >&2; kill -SEGV $$;;
      2) printf 'ERR\\377\\n'; exit 0;;
    esac
    {BOWL}"""
    config = configure(script, BOX, {"max_evaluations": 500}, timeout=1, on_error="infeasible")
    summary = cli("optimize", config, "--workers", 8, "--json", "--out", "r").json
    assert summary["optimum"]["parameters"] == pytest.approx({"x": 1, "y": -2}, abs=0.02)
    counts = summary["calls"]
    assert sum(counts.values()) == summary["evaluations"] == len(calls("r"))
    assert min(counts.values()) > 3
    assert f"{counts['crash']} crashed" in summary["warnings"][-1]["message"]
    assert sum("mesh collapsed" in one.get("detail", "") for one in calls("r")) == counts["crash"]
    assert lines(Path("pids"))
    wait_until(lambda: not any(map(is_running, lines(Path("pids")))), seconds=10)


def test_values_arrive_whole_as_arguments_and_as_json(cli):
    awkward = ["two words", 'it\'s "so"; touch gone $HOME {x}']
    Path("echo.py").write_text(
        "import json, os, sys\n"
        f"file = open({str(Path('got').resolve())!r}, 'w')\n"
        "json.dump([sys.argv[1:], json.load(sys.stdin), os.listdir()], file)\n"
        "print(1)\n"
    )
    Path("mesh.dat").touch()
    parameters = {
        "x": {"fixed": 1e-8},
        "k": {"type": "integer", "fixed": 3},
        "v": {"size": 2, "fixed": [0.1, 2]},
        "name": {"choices": awkward, "fixed": awkward[1]},
    }
    written = ["--x={x}", "{k}", "{v}", "{v[1]}", "{name}", "{{x}}", "{ a }", "mesh.dat"]
    command = [sys.executable, "-S", "echo.py", *written]
    assert (
        cli("optimize", configure("", parameters, minimize=command, files=["mesh.dat"])).code == 0
    )
    arguments, given, beside = json.loads(Path("got").read_text())
    assert arguments == [
        "--x=1e-08",
        "3",
        "0.1",
        "2.0",
        "2.0",
        awkward[1],
        "{x}",
        "{ a }",
        "mesh.dat",
    ]
    assert given == {"x": 1e-8, "k": 3, "v": [0.1, 2.0], "name": awkward[1]}
    assert beside == ["mesh.dat"]


@pytest.mark.parametrize(
    ("script", "options"),
    [
        ("echo starting; printf ' 2.5D+01 \\r\\n\\n'", {}),
        ("echo cost = 1; echo cost = 25; echo done in 3", {"pattern": r"cost = (\S+)"}),
        ("echo 7; echo 25 > value.txt", {"output": "value.txt"}),
        ("sleep 600 & yes chatter | head -c 3000000; echo; echo 25", {}),
        ('[ -e "$HERE/tried" ] && echo 25; touch "$HERE/tried"', {"retries": 1}),
    ],
)
def test_ways_to_give_the_value(cli, script, options):
    assert cli("optimize", configure(script, **options), "--json").json["optimum"]["value"] == 25


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("echo no licence >&2; exit 4", {}, "code 4. Its error output ends:\nno licence"),
        ("echo cost: 3", {}, "'cost: 3', which is no number"),
        ("true", {"output": "a.txt"}, "wrote nothing to a.txt"),
        ("sleep 600", {"timeout": 0.1}, "over 0.1 s"),
    ],
)
def test_by_default_a_failure_stops_the_run(cli, script, options, message):
    reply = cli("optimize", configure(script, **options), "--out", "r")
    assert (reply.code, message in reply.err, "sim 0.5 2.0" in reply.err) == (1, True, True)
    assert message in json.loads(Path("r/summary.json").read_text())["error"]


def test_a_program_that_never_works_is_given_up_on(cli):
    reply = cli("optimize", configure("echo oops >&2; exit 1", BOX, on_error="infeasible"))
    assert (reply.code, "first 100 calls" in reply.err, "oops" in reply.err) == (1, True, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "./sim {x}"}, "no shell is used"),
        ({"minimize": ["./sim", {"x": None}]}, "in quotes"),
        ({"minimize": ["./sim", "{xx}"]}, "Did you mean 'x'?"),
        ({"minimize": ["./simm"]}, "there is no program"),
        ({"minimize": ["no-such-program-anywhere"]}, "cannot start"),
        ({"minimize": ["./c.yaml"]}, "chmod +x"),
        ({"minimize": ["./sim", "{seed}"]}, "noisy: true"),
        ({"pattern": "cost"}, "one group"),
        ({"output": "../a"}, "stays inside"),
        ({"files": ["absent"]}, "there is no"),
    ],
)
def test_mistakes_in_the_config(cli, options, message):
    reply = cli("optimize", configure("echo 1", **options), "--out", "r")
    assert (reply.code, message in reply.err) == (2, True), reply.err
    assert not Path("r").exists()


def test_a_noisy_program_gets_the_same_seeds_on_any_number_of_workers(cli):
    method = {"kind": "tempered", "particles": 8, "max_evaluations": 40}
    command = ["./sim", "{seed}"]
    config = configure('echo "0.$1"', BOX, method, minimize=command, noisy=True)
    for workers in (1, 3):
        cli("optimize", config, "--workers", workers, "--out", workers)
    assert len({one["value"] for one in calls("1")}) == len(calls("1")) >= 8
    assert differences(Path("1"), Path("3")) == []


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGKILL, 2), (signal.SIGTERM, 1)])
@pytest.mark.slow
def test_a_killed_run_ends_its_programs_and_pays_for_no_call_twice(cli, number, workers):
    script = f"""
    if [ -e "$HERE/stall" ] && [ $(wc -l < "$HERE/paid") -ge 25 ]; then
      sleep 600 & echo $! "$PWD" >> "$HERE/stalled"; wait
    fi
    echo >> "$HERE/paid"; {BOWL}"""
    config = configure(script, BOX, {"kind": "tempered", "particles": 10, "acceptance": 1})
    whole = cli("optimize", config, "--out", "whole", "--json").json
    Path("paid").write_text("")
    Path("stall").touch()
    process = start("optimize", config, "--out", "r", "--workers", workers, cwd=Path.cwd())
    wait_until(lambda: lines(Path("stalled")) and len(calls("r")) == len(lines(Path("paid"))) >= 25)
    os.kill(process.pid, number)
    process.communicate(timeout=60)
    for pid, scratch in map(str.split, lines(Path("stalled"))):
        wait_until(lambda pid=pid, at=scratch: not (is_running(pid) or Path(at).exists()), 20)
    Path("stall").unlink()
    with Path("r/calls.jsonl").open("a") as log:
        log.write('{"parameters": {"x": 0.')
    assert cli("resume", "r", "--workers", 3).code == 0
    assert differences(Path("whole"), Path("r")) == []
    assert len(lines(Path("paid"))) == whole["evaluations"]


def test_a_run_that_a_failure_stopped_goes_on_under_the_lenient_policy(cli):
    script = f'case "$1" in *7) exit 1;; esac; {BOWL}'
    config = configure(script, BOX, {"kind": "tempered", "particles": 10, "acceptance": 1})
    assert cli("optimize", config, "--out", "r").code == 1
    reply = cli("resume", "r", "--set", "problem.on_error=infeasible", "--json")
    assert (reply.code, reply.json["calls"]["crash"] > 0) == (0, True)


def test_a_posterior_mode_leaves_no_process_or_scratch_folder_behind(cli):
    script = 'dirname "$PWD" > "$HERE/scratch"; echo 1'
    problem = {"minimize": None, "log_likelihood": ["./sim", "{x}"]}
    config = configure(script, {"x": {"prior": "normal(0, 1)"}}, {"max_evaluations": 5}, **problem)
    cli("optimize", config, "--set", "posterior_mode=true")
    assert not Path(Path("scratch").read_text().strip()).exists()


def test_a_posterior_mode_counts_and_logs_the_failed_calls(cli):
    script = 'awk -v x="$1" \'BEGIN { if (x < -1) exit 1; printf "%.17g\\n", -(x - 2)^2 / 2 }\''
    parameters = {"x": {"prior": "normal(0, 1)", "init": "normal(0, 3)"}}
    problem = {"minimize": None, "log_likelihood": ["./sim", "{x}"], "on_error": "infeasible"}
    config = configure(script, parameters, {"max_evaluations": 150}, **problem)
    summary = cli("optimize", config, "--set", "posterior_mode=true", "--json", "--out", "r").json
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(1, abs=1e-3)
    assert summary["calls"]["crash"] == sum("failure" in one for one in calls("r")) > 0
