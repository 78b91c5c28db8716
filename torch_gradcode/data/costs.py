"""The relative work of each sample, as the user states it."""

from typing import Any

import numpy as np
import torch


def checked_costs(costs: Any, padded: bool, samples: int | None) -> np.ndarray | None:
    """A copy of `costs` in float64. `samples` is the dataset's length, where that is known already."""
    if costs is None:
        if padded:
            raise ValueError("padded=True says how a pass's costs add up. Pass costs= too, or leave it out.")
        return None
    try:
        found = np.array(
            costs.detach().cpu().double().numpy() if isinstance(costs, torch.Tensor) else costs, np.float64
        )
    except (TypeError, ValueError):
        raise ValueError("costs must be a sequence of numbers: give one for each sample.") from None
    if found.ndim != 1 or samples not in (None, len(found)):
        raise ValueError(
            f"costs has shape {found.shape}, which is not the dataset's length. Give one number for each "
            f"of its {'' if samples is None else f'{samples} '}samples."
        )
    wrong = np.flatnonzero(~np.isfinite(found) | (found < 0))
    if len(wrong):
        raise ValueError(
            f"costs[{wrong[0]}] is {found[wrong[0]]}, but a cost must be finite and not negative. Give each "
            "sample's relative work, such as its length."
        )
    return found
