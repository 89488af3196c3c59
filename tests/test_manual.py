"""The examples and the manual's code run, and the manual builds."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(page.read_text("utf-8"))
]
EXPECTED = {
    "against_a_cox_model": "Cox at entry",
    "age_as_the_clock": "Alive at 60, patient 2 reaches 70",
    "bootstrap_intervals": "0 replicates failed",
    "from_tables_to_a_paper": "landmark Cox",
    "illness_death": "Patient 2 at year 8",
    "mixed_families": "Association of hepato",
    "pipeline_and_grid_search": "On the test patients",
    "quickstart": "reaches year 5 with probability 0.82",
    "variability_and_competing_risks": "MAPE4 for death",
}


def run(*arguments, folder):
    environment = os.environ | {"MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    assert EXPECTED[script.stem] in run(script, folder=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    exec(compile("\n".join(CODE.findall(page.read_text("utf-8"))), page, "exec"), names)
    plt.close("all")
    assert len(names) > 1


def test_the_manual_builds_without_warnings(tmp_path):
    run("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path, folder=tmp_path)
    assert "predict_survival_function" in (tmp_path / "api.html").read_text("utf-8")
