"""Print what pip must install for the project and some of its extras, without the project itself.

python .ci/requirements.py demo lint build
"""

import importlib.metadata
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

try:
    import tomllib
except ImportError:  # Python 3.10
    from pip._vendor import tomli as tomllib

CONFIG = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
PROJECT = CONFIG["project"]
# torchvision must match torch, so the Makefile tries it separately.
EXTRAS = {**PROJECT["optional-dependencies"], "build": CONFIG["build-system"]["requires"], "vision": []}


def requirements(extras: Iterable[str]) -> Iterator[str]:
    for extra in extras:
        for requirement in EXTRAS[extra.strip()]:
            name, _, nested = requirement.rstrip("]").partition("[")
            yield from requirements(nested.split(",")) if name == PROJECT["name"] else [requirement]


if __name__ == "__main__":
    # Naming the installed torch keeps pip from replacing it.
    torch = [f"torch=={each.version}" for each in importlib.metadata.distributions(name="torch")]
    print(*torch, *PROJECT["dependencies"], *requirements(sys.argv[1:]), sep="\n")
