"""Looking private names up, so that a torch without one is found out before training and not during it."""

import pkgutil
from typing import Any

import torch

TESTED = "2.6 to 2.16"
TRAINING, RESTARTS, SHORTCUT = "training", "restarts", "catching up without the model"
SHARDING = "a sharded model"

#: For each name that was asked for, what cannot work without it.
_features: dict[str, str] = {}


def find(path: str, feature: str = TRAINING) -> Any:
    """The object at `path`, or None if this torch lacks it. `lacking` then reports that under `feature`."""
    _features[path] = feature
    try:
        return pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return None


def lacking() -> dict[str, list[str]]:
    """By feature, the names that this torch lacks."""
    found: dict[str, list[str]] = {}
    for path, feature in list(_features.items()):
        if find(path, feature) is None:
            found.setdefault(feature, []).append(path.replace(":", "."))
    return found


def explain(feature: str, names: list[str]) -> str:
    return (
        f"torch {torch.__version__} lacks {', '.join(names)}, which {feature} needs. torch_gradcode is "
        f"tested with torch {TESTED}: install one of those, or upgrade torch_gradcode."
    )


def require() -> None:
    if names := lacking().get(TRAINING):
        raise RuntimeError(explain(TRAINING, names))
