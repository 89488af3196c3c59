"""What earlier releases pickled loads whole, and gives what it gave then."""

import io
import json
import pickle
import subprocess
import sys
from pkgutil import resolve_name

import numpy as np
import pytest
from sklearn.base import clone

from skjoint._storage import old_paths
from tests.storage.test_storage import PublicOnly
from tests.store_models import FOLDER, bands, describe, describe_others, stored_data

OTHERS = sorted(FOLDER.glob("*_others.pickle"))
MODELS = sorted(set(FOLDER.glob("*.pickle")) - set(OTHERS))


def assert_as_stored(results, path):
    expected = json.loads(path.with_suffix(".json").read_text())
    # Formats 1 and 2 did not nest a random variance, so their own answers were this far from exact.
    is_unnested = path.stem in ("format1_variance", "format2_variance")
    own_errors = {"incidence": 1e-4, "new_effects": 1e-3} if is_unnested else {}
    for name, values in results.items():
        atol = own_errors.get(name, 1e-5)
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=atol, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_model_gives_what_it_gave(path):
    model = PublicOnly(io.BytesIO(path.read_bytes())).load()
    model = pickle.loads(pickle.dumps(model))  # and it survives being stored again
    expected = json.loads(path.with_suffix(".json").read_text())
    assert model.params_.index.tolist() == [tuple(label) for label in expected["labels"]]
    assert_as_stored(describe(model, expected["n_causes"]), path)
    assert repr(clone(model)) == repr(model)
    if "bands" in expected:
        # A limit from 100 draws has a standard error of about 7% of the band's width.
        stored = np.array(expected["bands"])
        gaps = np.abs(bands(model, expected["n_causes"], 100) - stored)
        assert (gaps < 0.3 * np.diff(stored)).all()


@pytest.mark.parametrize("path", OTHERS, ids=lambda path: path.stem)
def test_other_objects_give_what_they_gave(path):
    objects = pickle.loads(path.read_bytes())
    assert_as_stored(describe_others(objects), path)
    for stored in (*objects["unfitted"], *objects["options"], objects["model"]):
        assert vars(clone(stored)).keys() <= vars(stored).keys()
    assert objects["options"][1].n_nodes == objects["unfitted"][1].method.n_nodes == 7

    X, y = stored_data(60, 1)
    model = objects["model"]
    np.testing.assert_allclose(clone(model).fit(X, y).params_, model.params_, atol=5e-3)
    searched = objects["search"].param_grid["multivariatejointmodel__method"]
    assert clone(model).set_params(method=searched[1]).fit(X, y).converged_


def test_the_private_names_in_stored_files_are_listed():
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("skjoint.") and "._" in module:
                named.add(f"{module.removeprefix('skjoint.')}:{name}")
            return super().find_class(module, name)

    for path in OTHERS:
        Listing(io.BytesIO(path.read_bytes())).load()
    assert named == set(old_paths.TODAY)
    for old, new in old_paths.TODAY.items():
        module, name = old.split(":")
        assert getattr(sys.modules[f"skjoint.{module}"], name) is resolve_name(f"skjoint.{new}")


@pytest.mark.slow
def test_a_moved_name_is_found_before_skjoint_is_imported():
    code = "import pickle; pickle.loads(b'cskjoint._design.nested\\nmake_cell\\n.')"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
