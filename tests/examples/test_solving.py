"""The examples on linear systems. Each ends by checking its own result against a closed form or a peer."""

import matplotlib.image
import pytest

from examples import (
    demo,
    flow,
    gaussian_process,
    minimal_surface,
    pose_graph,
    ridge_path,
    topology,
    transport,
)


@pytest.mark.float32
@pytest.mark.parametrize(
    "example, words",
    [
        (demo, "held-out accuracy"),
        (gaussian_process, "by CG"),
        (ridge_path, "50 penalties"),
        (flow, "by differences"),
        (minimal_surface, "Scherk"),
        (pose_graph, "true path"),
    ],
)
def test_an_example_reaches_its_result(example, words, capsys):
    example.main(small=True)
    assert words in capsys.readouterr().out


def test_the_topology_is_drawn_in_black_and_white(tmp_path):
    topology.main(small=True, path=tmp_path / "beam.png")
    grey = matplotlib.image.imread(tmp_path / "beam.png")[..., 0]
    assert (grey < 0.3).mean() > 0.15 and (grey > 0.9).mean() > 0.3


@pytest.mark.float32
def test_the_transport_problem_is_drawn(tmp_path, capsys):
    transport.main(small=True, path=tmp_path / "transport.png")
    assert "without symmetry" in capsys.readouterr().out
    assert matplotlib.image.imread(tmp_path / "transport.png").std() > 0.1
