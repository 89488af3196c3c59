"""The manual builds, which runs its pages and the examples, and the README's code runs."""

import html
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
MODULES = ["", ".datasets", ".effects", ".metrics", ".model_selection", ".plotting"]
PUBLIC = {
    f"skjoint{module}.{name}"
    for module in MODULES
    for name in importlib.import_module(f"skjoint{module}").__all__
}
EXPECTED = {
    "a_trials_effects": "Observed difference in means",
    "another_hospital": "The adapted model",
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


def test_the_readme_runs(tmp_path, monkeypatch):
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M
    )
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    exec("\n".join(blocks), names)
    plt.close("all")
    assert names["model"].converged_


def test_the_api_lists_every_public_name():
    sections = (ROOT / "docs/api.md").read_text("utf-8").split(".. currentmodule:: ")[1:]
    listed = {
        f"{section.split()[0]}.{name}"
        for section in sections
        for name in re.findall(r"^   (\w+)$", section, re.M)
    }
    assert listed == PUBLIC


def build(folder):
    """Build a copy of the sources, so that nothing comes from an earlier build."""
    built = shutil.ignore_patterns("_build", "gallery", "generated")
    for source in ("docs", "examples"):
        shutil.copytree(ROOT / source, folder / source, ignore=built)
    result = subprocess.run(
        [sys.executable, "-m", "sphinx", "-W", "-q", "docs", "site"],
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    site = folder / "site"
    return {
        page.relative_to(site).with_suffix("").as_posix(): page.read_text("utf-8")
        for page in site.rglob("*.html")
    }


def printed(page):
    """What an example printed, without its code, which holds the same phrases."""
    return html.unescape("".join(re.findall(r'"sphx-glr-script-out.*?</pre>', page, re.S)))


# This is one test because each of pytest's workers would otherwise build the manual for itself.
def test_the_manual_builds_with_its_results(tmp_path):
    pages = build(tmp_path)

    for script in ROOT.glob("examples/*.py"):
        page = pages[f"gallery/{script.stem}"]
        assert EXPECTED[script.stem] in printed(page), script.name
        assert f"sphx_glr_{script.stem}_001.png" in page, script.name
    for source in ROOT.glob("docs/*.md"):
        page = pages[source.stem]
        cells = re.findall(r"^```{code-cell}(.*?)^```", source.read_text("utf-8"), re.S | re.M)
        if cells:
            assert "cell_output" in page, source.name
        drawing = [cell for cell in cells if re.search(r"\bplot_\w+\(", cell)]
        assert len(re.findall(r'<img [^>]*src="_images/', page)) >= len(drawing), source.name
        assert "TqdmWarning" not in page, source.name

    assert {f"generated/{name}" for name in PUBLIC} <= set(pages)
    for name in ("MultivariateJointModel", "GLMMJointModel", "HeterogeneousVarianceJointModel"):
        page = pages[f"generated/skjoint.{name}"]
        for member in ("fit", "predict_survival_function", "params_"):
            assert f'id="skjoint.{name}.{member}"' in page
        assert "sphx-glr-thumbcontainer" in page

    paths = [f"{folder}{os.sep}" for folder in (ROOT, tmp_path, sys.prefix)] + ["ipykernel_"]
    assert not [(name, path) for name, page in pages.items() for path in paths if path in page]
