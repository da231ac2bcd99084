"""A notebook, in a real kernel."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

CELLS = {
    "fit": """
import numpy as np, pandas as pd, smcrun
rng = np.random.default_rng(1)
frame = pd.DataFrame({"x": rng.uniform(0, 9, 80), "arm": rng.choice(["$a$", "<b>b"], 80)})
frame["y"] = 1 + 2 * frame.x + rng.normal(size=80)
model = '''
a[arm] ~ normal(0, 10)
b ~ normal(0, 10)
s ~ half_normal(5)
y ~ normal(a[arm] + b*x, s)
'''
result = smcrun.sample(model=model, data=frame, seed=1)
result
""",
    "plot": "result.plot()",
    "predict": "result.predict(pd.DataFrame({'x': [0, 5], 'arm': '$a$'}))",
    "arviz": """
import arviz
table = arviz.summary(result.to_arviz(), round_to="none")
assert abs(table.loc["b", "mean"] - result.estimates.loc["b", "mean"]) < 1e-3
table
""",
    "interrupt": """
import os, signal, time
seen = []
def slow(x):
    time.sleep(0.004)
    seen.append((x - 1) ** 2)
    if len(seen) == 300:
        os.kill(os.getpid(), signal.SIGINT)
    return seen[-1]
method = {"kind": "tempered", "particles": 40}
stopped = smcrun.optimize(minimize=slow, parameters={"x": [-5, 5]}, method=method, seed=1)
print(stopped.summary["status"], stopped.summary["optimum"]["value"] <= min(seen[:250]))
""",
}


def test_a_session_in_a_notebook(tmp_path, root, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(root), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(x) for x in CELLS.values()]
    )
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    lines, process = [], client.process_message

    def listening(message, *others):
        if "display_data" in message["msg_type"]:
            lines.append(message["content"]["data"].get("text/plain", ""))
        return process(message, *others)

    client.process_message = listening
    client.execute()
    nbformat.write(notebook, Path(tmp_path, "session.ipynb"))
    last = {name: cell.outputs[-1] for name, cell in zip(CELLS, notebook.cells, strict=True)}
    html = last["fit"].data["text/html"]
    assert "<table>" in html and "Log evidence" in html and "a[&lt;b&gt;b]" in html
    assert "Status: converged" in last["fit"].data["text/plain"]
    assert len(last["plot"].data["image/png"]) > 10_000
    assert "new_high" in last["predict"].data["text/html"]
    assert last["interrupt"].text == "interrupted True\n"
    assert any("evaluations" in line for line in lines) and lines[-1] == ""
