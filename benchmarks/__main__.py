"""Print the benchmark tables: ``python -m benchmarks [--quick] [--no-peer] [NAME ...]``."""

import argparse
import importlib
import importlib.util
import pkgutil

from benchmarks import cases
from benchmarks.harness import Row, measure


def main():
    names = [module.name for module in pkgutil.iter_modules(cases.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="the smallest sizes, once each")
    parser.add_argument("--no-peer", action="store_true", help="leave out the peer")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no benchmark {unknown.pop()!r}; choose from {', '.join(names)}")
    with_peer = not arguments.no_peer
    if with_peer and importlib.util.find_spec("rsome") is None:
        print('The peer is left out; for it, pip install ".[benchmark]"\n')
        with_peer = False

    modules = [importlib.import_module(f"{cases.__name__}.{n}") for n in arguments.names or names]
    compared = [case for module in modules for case in getattr(module, "CASES", [])]
    if compared:
        print(Row.HEADER)
    for case in compared:
        for size in case.sizes[:1] if arguments.quick else case.sizes + case.large:
            repeats = 1 if arguments.quick else 7
            print(measure(case, size, with_peer and size in case.sizes, repeats), flush=True)
    for module in modules:
        if hasattr(module, "report"):
            print()
            module.report(quick=arguments.quick)


if __name__ == "__main__":
    main()
