"""Threads and shared work change no result, and leave the libraries as they were."""

import threading
import time

import numpy as np
import pytest
import torch
from helpers import sample
from threadpoolctl import threadpool_info, threadpool_limits

import fmvi
from fmvi._utils.sharing import shared, sharing
from fmvi._utils.workers import in_parallel


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpool_limits(2):
        yield
    torch.set_num_threads(before)


def test_results_come_in_order_from_several_threads_and_the_first_error_wins(two_threads):
    def work(number):
        time.sleep(0.01 * (3 - number % 4))
        return 1 / (number - 20), threading.get_ident()

    values, threads = zip(*in_parallel(work, range(8)), strict=True)
    assert (values, len(set(threads))) == (tuple(1 / (number - 20) for number in range(8)), 2)
    with pytest.raises(ZeroDivisionError):
        in_parallel(work, [20, "a", 1, 2])


@pytest.mark.parametrize("n", [200, 40_000])
def test_a_fit_is_the_same_on_one_thread_and_on_two_and_restores_them(two_threads, n):
    data, before = sample(n, n_classes=3)[0], [pool["num_threads"] for pool in threadpool_info()]
    shared_fit = fmvi.Mixture(n_classes=3).fit(data)
    assert (torch.get_num_threads(), [pool["num_threads"] for pool in threadpool_info()][: len(before)]) == (2, before)
    torch.set_num_threads(1)  # the limit below does not reach the BLAS that is built into torch
    with threadpool_limits(1):
        alone = fmvi.Mixture(n_classes=3).fit(data)
    assert alone.elbo == shared_fit.elbo
    assert alone.summary().equals(shared_fit.summary())


def test_work_is_shared_only_within_the_block_and_only_between_like_calls():
    calls, array = [], np.zeros(3)
    noted = shared(lambda *arguments: calls.append(arguments))
    with sharing():
        # The default size of a basis may be refined, and one that is given may not.
        for arguments in [(array, 1), (array.copy(), 1), (array, 1.0), (fmvi.Linear(),), (fmvi.Linear(16),)]:
            noted(*arguments), noted(*arguments)
        noted(fmvi.Linear())
    assert len(calls) == 5
    noted(array, 1)
    assert len(calls) == 6
