"""Hugging Face's Trainer on the step loop. docs/integrations.md lists what still waits for every rank."""

try:
    from packaging.version import Version
    from transformers import __version__

    # Earlier versions divide an accumulated loss twice, so the result would differ from Trainer's.
    if Version(__version__).release < (5, 6):
        raise ImportError(
            f"GradCodeTrainer needs Transformers 5.6 or later, not {__version__}: pip install -U transformers"
        )
    from .trainer import GradCodeTrainer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"GradCodeTrainer needs Transformers ({error}): pip install 'transformers>=5.6' accelerate",
        name=error.name,
    ) from error

__all__ = ["GradCodeTrainer"]
