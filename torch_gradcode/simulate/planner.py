"""The choice between the ways of training, by their predicted step time and error."""

from collections.abc import Iterable

from .job import Prediction

MAX_ERROR = 0.001
MIN_SPEED_UP = 1.1  # A smaller gain is within the error of a prediction.
TIE = 1.02  # So small a lead is not worth a worse gradient.


def acceptable(prediction: Prediction, max_error: float) -> bool:
    return prediction.error <= max_error + 1e-12


def recommend(predictions: Iterable[Prediction], max_error: float = MAX_ERROR) -> Prediction:
    """The fastest method within `max_error`, or DDP if that is nearly as fast. DDP must be among them.

    Of methods that tie for speed, the one with the least error wins.
    """
    allowed = {each.method: each for each in predictions if acceptable(each, max_error)}
    ddp, least = allowed["ddp"], min(each.step_seconds for each in allowed.values())
    gainers = [each for each in allowed.values() if ddp.step_seconds >= MIN_SPEED_UP * each.step_seconds]
    tied = [each for each in gainers if each.step_seconds <= TIE * least]
    return min(tied, key=lambda each: (round(each.error, 9), each.step_seconds), default=ddp)
