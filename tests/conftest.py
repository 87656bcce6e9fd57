import pyro
import pytest
from helpers import sample

import fmvi


@pytest.fixture(scope="session")
def data():
    return sample(200)[0]


@pytest.fixture(scope="session")
def fit(data):
    return fmvi.Mixture().fit(data, method="svi")


@pytest.fixture
def unvalidated():
    """Skip Pyro's checks of shapes and supports, which slow a long run and change no number."""
    with pyro.validation_enabled(False):
        yield
