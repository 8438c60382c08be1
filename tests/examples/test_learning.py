"""The examples for machine learning, at a small size. Each ends in a check of its own result."""

import importlib

import pytest

NAMES = [
    "logistic_regression",
    "autoencoder",
    "physics_informed",
    "tune_regularisation",
    "conductivity",
    "influence",
    "reconstruction",
    "equilibrium",
    "fit_ode",
    "fit_curves",
]


@pytest.mark.float32
@pytest.mark.parametrize("name", NAMES)
def test_example(name, capsys):
    importlib.import_module(f"examples.{name}").main(small=True)
    assert capsys.readouterr().out
