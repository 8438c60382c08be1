"""The device count is fixed when JAX starts, so these tests run in another process."""

from tests.support import run_on_eight_devices


def test_sharded_pytrees():
    run_on_eight_devices("tests/contract/on_eight_devices.py")
