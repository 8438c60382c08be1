"""The device count is fixed when JAX starts, so these tests run in another process."""

import pytest

from tests.support import run_on_eight_devices


@pytest.mark.parametrize("kind", ["automatic", "explicit", "manual"])
def test_sharded_pytrees(kind):
    run_on_eight_devices("tests/contract/on_eight_devices.py", "-k", kind)
