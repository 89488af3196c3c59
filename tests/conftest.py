import pytest

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc
from tests.cases import BILIRUBIN


@pytest.fixture
def pbc():
    return load_pbc()


@pytest.fixture
def competing():
    return load_pbc(competing_risks=True)


@pytest.fixture(scope="session")
def model():
    return MultivariateJointModel(BILIRUBIN, "age + drug").fit(*load_pbc())


@pytest.fixture(scope="session")
def competing_model():
    model = MultivariateJointModel(BILIRUBIN, "age + drug", association="value")
    return model.fit(*load_pbc(competing_risks=True))
