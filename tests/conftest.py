import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes already fill the cores

# No deadline, because a first example may have to compile its kernels.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("RATDENS_DATA")
    if not folder:
        pytest.skip("set RATDENS_DATA to the folder of Federal Reserve series to run this test")
    return Path(folder)


@pytest.fixture(scope="session")
def real_returns(data_folder):
    """Percent log returns of a `date,value` file, read without the product's own reader."""
    import numpy as np

    def read(name):
        prices = np.genfromtxt(data_folder / name, delimiter=",", skip_header=1, usecols=1)
        return 100 * np.diff(np.log(prices[~np.isnan(prices)]))

    return read
