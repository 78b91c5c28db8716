"""The format of the state's and the loader's checkpoints."""

from collections.abc import Mapping

from ..protocol.policy import is_count

#: Version 1 of both was released in d3835d6. The state's version 2 holds `last_step` as JSON text.
STATE_VERSION, LOADER_VERSION = 2, 1


def check_saved(saved: object, owner: str, newest: int, counts: tuple[str, ...]) -> None:
    """Raise unless `saved` is a state dict of `owner` that this release can read."""
    if not isinstance(saved, Mapping) or not is_count(saved.get("version")):
        raise ValueError(f"This is not a state dict of a {owner}: pass what its state_dict() returned.")
    if saved["version"] > newest:
        raise ValueError(
            f"This {owner} checkpoint has format version {saved['version']}, and this release reads up to "
            f"{newest}. Upgrade torch_gradcode."
        )
    for name in counts:
        if not is_count(saved.get(name), 0):
            raise ValueError(
                f"This state dict has no valid {name!r}: pass what {owner}.state_dict() returned."
            )
