import gc
import signal
import socket
from unittest.mock import patch

import pyro
import pytest
import torch
from helpers import sample

import fmvi


@pytest.fixture(scope="session")
def data():
    return sample(200)[0]


@pytest.fixture(scope="session")
def fit(data):
    return fmvi.Mixture().fit(data, method="svi")


@pytest.fixture
def rough_start(monkeypatch):
    """Stop the restarts after a step. On a small sample they would otherwise leave the trainer nothing to do."""
    for name in ("MAX_STEPS", "STEPS_A_LOOK"):
        monkeypatch.setattr(f"fmvi.inference.optimisation.race.{name}", 1)


@pytest.fixture
def short_autograd(monkeypatch):
    """Let training by autograd end in a quarter of the steps, which more particles a step make up for.

    Pyro's checks of shapes and supports are skipped too. They slow a long run and change no number.
    """
    monkeypatch.setattr("fmvi.trainers.autograd.WINDOW_STEPS", 8)
    monkeypatch.setattr("fmvi.trainers.autograd.MOST_PARTICLES", 64)
    monkeypatch.setattr("fmvi.trainers.autograd.PARTICLE_ROWS", 16384)
    with pyro.validation_enabled(False):
        yield


@pytest.fixture(scope="session", autouse=True)
def _failed_checks_raise():
    """Users get a warning instead, which many tests would ignore."""
    with patch("fmvi._utils.failures.SURVIVED", ()):
        yield


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_interrupts():
    """A background job inherits an ignored SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def pytest_collection_finish():
    gc.freeze()  # otherwise each full collection walks through all that torch and Lightning have imported
    gc.set_threshold(50_000)


@pytest.fixture
def loopback(monkeypatch):
    """Let several processes find each other, on this machine alone."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "OMP_NUM_THREADS": "1"}
    for name, value in (address | {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}).items():
        monkeypatch.setenv(name, value)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # a forked process cannot use its parent's threads
    yield
    torch.set_num_threads(threads)
