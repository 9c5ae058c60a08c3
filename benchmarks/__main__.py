"""Runs the benchmarks and prints their tables."""

import argparse
import importlib
import platform
from importlib.metadata import version

TIMINGS = ("peers", "training", "kernels", "scaling", "parallel", "startup")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time xda on an otherwise idle machine.")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", default=TIMINGS,
        help=f"any of {', '.join(TIMINGS)} (the default), or accuracy, which takes hours and resumes; "
        "NAME:PART runs one table",
    )  # fmt: skip
    names = parser.parse_args().names
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "tensorflow", "xarray", "dask"))
    print(f"Python {platform.python_version()}, {packages}\n")
    for name in names:
        module, _, part = name.partition(":")
        if module not in (*TIMINGS, "accuracy"):
            parser.error(f"there is no benchmark {module!r}")
        tables = {table.__name__: table for table in importlib.import_module(f"benchmarks.{module}").TABLES}
        if part and part not in tables:
            parser.error(f"the parts of {module} are {', '.join(tables)}")
        for table in [tables[part]] if part else tables.values():
            print(f"### {table.__doc__.splitlines()[0]}\n\n{table()}\n", flush=True)


if __name__ == "__main__":
    main()
