"""The examples on linear systems. Each ends by checking its own result against a closed form or a peer."""

import pytest

from examples import demo, gaussian_process, ridge_path


@pytest.mark.float32
@pytest.mark.parametrize(
    "example, words", [(demo, "held-out accuracy"), (gaussian_process, "by CG"), (ridge_path, "50 penalties")]
)
def test_an_example_reaches_its_result(example, words, capsys):
    example.main(small=True)
    assert words in capsys.readouterr().out
