"""A whole path of ridge regressions from one solve, and the best penalty on held-out data.

The data are the diabetes measurements of Efron, Hastie, Johnstone and Tibshirani, which scikit-learn ships.
"""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.preprocessing import PolynomialFeatures, scale

import jaxcg


def main(small=False):
    measurements, progression = load_diabetes(return_X_y=True)
    features = scale(
        PolynomialFeatures(2 if small else 3, include_bias=False).fit_transform(scale(measurements))
    )
    (X, X_test), (y, y_test) = np.split(features, [300]), np.split(scale(progression), [300])
    penalties = np.geomspace(1, 1e4, 50)

    design = jnp.asarray(X)
    path, info = jaxcg.multishift_cg(lambda w: (design @ w) @ design, y @ design, penalties, check=True)

    errors = np.mean((path @ X_test.T - y_test) ** 2, axis=1)
    best = int(errors.argmin())
    print(f"{len(penalties)} penalties in {info.iterations} iterations")
    print(f"best penalty {penalties[best]:.0f}, with a held-out error of {errors[best]:.3f}")
    direct = Ridge(penalties[best], fit_intercept=False).fit(X, y).coef_
    np.testing.assert_allclose(path[best], direct, atol=1e-4)


if __name__ == "__main__":
    main()
