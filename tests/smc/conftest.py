import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True)
def one_blas_thread():
    """As in every job. These tests call the sampler directly, and more threads round differently."""
    with threadpool_limits(1):
        yield
