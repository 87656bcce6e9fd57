import pytest
from helpers import sample

import fmvi


@pytest.fixture(scope="session")
def data():
    return sample(200)[0]


@pytest.fixture(scope="session")
def fit(data):
    return fmvi.Mixture().fit(data, method="svi")
