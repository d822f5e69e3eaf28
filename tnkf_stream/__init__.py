"""Online nonlinear prediction with error bars, by a tensor-network Kalman filter."""

from importlib import import_module
from typing import TYPE_CHECKING

from tnkf_stream.errors import TNKFError

if TYPE_CHECKING:
    from tnkf_stream.estimators.classifier import TNKFClassifier
    from tnkf_stream.estimators.dual_classifier import DualTNKFClassifier
    from tnkf_stream.estimators.dual_regressor import DualTNKFRegressor
    from tnkf_stream.estimators.forecaster import TNKFForecaster
    from tnkf_stream.estimators.precompiling import precompile
    from tnkf_stream.estimators.regressor import TNKFRegressor
    from tnkf_stream.estimators.sklearn import SklearnTNKFClassifier, SklearnTNKFRegressor
    from tnkf_stream.jobs.iter_source import iter_source
    from tnkf_stream.sources.sockets.client import StreamClient
    from tnkf_stream.store.snapshot_store import SnapshotStore

__version__ = "0.3.0"

__all__ = [
    "DualTNKFClassifier",
    "DualTNKFRegressor",
    "SklearnTNKFClassifier",
    "SklearnTNKFRegressor",
    "SnapshotStore",
    "StreamClient",
    "TNKFClassifier",
    "TNKFError",
    "TNKFForecaster",
    "TNKFRegressor",
    "iter_source",
    "precompile",
]

# Loaded on first use, so that `--help` and a bare producer pay for neither numba nor SQLAlchemy.
_MODULES = {
    "DualTNKFClassifier": "estimators.dual_classifier",
    "DualTNKFRegressor": "estimators.dual_regressor",
    "SklearnTNKFClassifier": "estimators.sklearn",
    "SklearnTNKFRegressor": "estimators.sklearn",
    "SnapshotStore": "store.snapshot_store",
    "StreamClient": "sources.sockets.client",
    "TNKFClassifier": "estimators.classifier",
    "TNKFForecaster": "estimators.forecaster",
    "TNKFRegressor": "estimators.regressor",
    "iter_source": "jobs.iter_source",
    "precompile": "estimators.precompiling",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
