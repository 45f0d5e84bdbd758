"""The installed version, which results and workers report."""

from functools import cache


@cache
def package_version() -> str:
    from importlib.metadata import version

    return version("wpmec-pyomo")
