"""Every speed ratio, each measured beside its baseline: python -m benchmarks [NAME ...]"""

import argparse
import importlib
import platform

import jax

from jaxdm.core.threads import available_cores

NAMES = ("rates", "estimators", "projection", "fits", "limits", "files", "study_scale", "commands")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {available_cores()} cores\n")
    print("| what | ratio | detail |\n|---|---|---|")
    for name in names:
        for what, ratio, detail in importlib.import_module(f"benchmarks.{name}").measure():
            print(f"| {what} | {ratio:,.{0 if ratio >= 100 else 2}f} | {detail} |", flush=True)


if __name__ == "__main__":
    main()
