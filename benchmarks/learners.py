"""The settings of scikit-learn's models, scored by cross-validation on its own data sets.

An instance is one random split into folds. `make(size, rng)` ignores the size, which names the
number of settings.
"""

import functools
import warnings

import numpy as np
from discrete import DiscreteCase

import jax_meabc as jm

NUM_FOLDS = 3
MAX_SAMPLES = 600
MAX_LOSS = 2.0  # a model that diverges scores this


@functools.cache
def _data(name):
    """Standardised features, and a regression's standardised target."""
    from sklearn import datasets, preprocessing

    features, target = getattr(datasets, f"load_{name}")(return_X_y=True)
    if name == "diabetes":
        target = preprocessing.scale(target)
    return preprocessing.scale(features[:MAX_SAMPLES]), target[:MAX_SAMPLES]


@functools.cache
def _cross_validated(build, data, loss):
    """The objective `f(settings, seed)`, for which `build(**settings)` makes the model."""

    def objective(settings, seed):
        features, target = _data(data)
        folds = np.random.default_rng(int(seed)).permutation(len(target)) % NUM_FOLDS
        model = build(**{name: np.asarray(value).tolist() for name, value in settings.items()})
        losses = []
        with warnings.catch_warnings(action="ignore"):
            for fold in range(NUM_FOLDS):
                model.fit(features[folds != fold], target[folds != fold])
                losses.append(loss(model, features[folds == fold], target[folds == fold]))
        return min(np.mean(losses), MAX_LOSS)

    return jm.host(objective)


def _squared_error(model, features, target):
    return np.mean((model.predict(features) - target) ** 2)


def _error_rate(model, features, target):
    return np.mean(model.predict(features) != target)


def _svr(kernel, **settings):
    from sklearn.svm import SVR

    return SVR(kernel=("rbf", "poly", "sigmoid")[kernel], max_iter=5000, **settings)


def _svc(**settings):
    from sklearn.svm import SVC

    return SVC(max_iter=5000, **settings)


def _sgd(loss, **settings):
    from sklearn.linear_model import SGDClassifier

    return SGDClassifier(
        loss=("hinge", "log_loss", "modified_huber")[loss],
        penalty="elasticnet",
        learning_rate="invscaling",
        max_iter=10,
        tol=None,
        random_state=0,
        **settings,
    )


def _tree(splitter, **settings):
    from sklearn.tree import DecisionTreeRegressor

    return DecisionTreeRegressor(splitter=("best", "random")[splitter], random_state=0, **settings)


def _ridge(scales, alpha):
    """Kernel ridge regression, with a length scale for each feature."""
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    stretch = FunctionTransformer(lambda features: features / scales)
    return make_pipeline(stretch, KernelRidge(alpha=alpha, kernel="rbf", gamma=1.0))


def _logarithmic(low, high, **options):
    return jm.Real(low, high, log=True, **options)


def _case(build, data, loss, variables, rng):
    return DiscreteCase(_cross_validated(build, data, loss), variables, rng.integers(2**31))


def svc(size, rng):
    variables = {"C": _logarithmic(1e-3, 1e5), "gamma": _logarithmic(1e-7, 10)}
    return _case(_svc, "breast_cancer", _error_rate, variables, rng)


def svr(size, rng):
    variables = {
        "kernel": jm.Choice(3),
        "C": _logarithmic(1e-3, 1e3),
        "gamma": _logarithmic(1e-5, 10),
        "epsilon": _logarithmic(1e-3, 2),
        "coef0": jm.Real(-1, 1),
    }
    return _case(_svr, "diabetes", _squared_error, variables, rng)


def sgd(size, rng):
    variables = {
        "loss": jm.Choice(3),
        "alpha": _logarithmic(1e-7, 10),
        "l1_ratio": jm.Real(0, 1),
        "eta0": _logarithmic(1e-5, 10),
        "power_t": jm.Real(0, 1),
    }
    return _case(_sgd, "breast_cancer", _error_rate, variables, rng)


def tree(size, rng):
    variables = {
        "splitter": jm.Choice(2),
        "max_depth": jm.Integer(1, 15),
        "min_samples_leaf": jm.Integer(1, 100, log=True),
        "max_features": jm.Real(0.1, 1),
        "ccp_alpha": _logarithmic(1e-5, 1),
    }
    return _case(_tree, "diabetes", _squared_error, variables, rng)


def ridge(size, rng):
    variables = {"scales": _logarithmic(0.5, 100, shape=10), "alpha": _logarithmic(1e-4, 100)}
    return _case(_ridge, "diabetes", _squared_error, variables, rng)
