"""Reproduce the paper's simulation study, and write its tables and figures.

python benchmarks/reproduce.py [tables] [consistency] [coverage] [--dask ADDRESS]
"""

import argparse
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

from joblib import parallel_config
from paper import figures, replications, report, study

REPLICATIONS = {"tables": 50, "consistency": 50, "coverage": 500}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=REPLICATIONS)
    parser.add_argument("--replications", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to run on")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--appendix", type=Path, help="where to write the manual's page of tables")
    options = parser.parse_args(arguments)
    with ExitStack() as stack:
        if options.dask:
            if not find_spec("distributed"):
                parser.error('--dask needs the `dask` extra: pip install ".[dask]"')
            import cloudpickle
            from distributed import Client

            # Workers then need hpfr_pm installed, but not this folder.
            cloudpickle.register_pickle_by_value(replications)
            stack.enter_context(Client(options.dask))
            stack.enter_context(parallel_config(backend="dask"))
        for name in options.studies:
            count = options.replications or REPLICATIONS[name]
            cells = study.run(
                getattr(replications, name), count, options.output / name, options.jobs
            )
            text = getattr(report, name)(cells, count)
            (options.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")
            print(f"{name}: {(~cells.converged).sum()} of {len(cells)} values did not converge.")
            if name == "tables":
                print(text.partition("\n")[0])
                figures.save(options.output)
                if options.appendix:
                    options.appendix.write_text(report.appendix(text), encoding="utf-8")
    print(f"The results are in {options.output}.")


if __name__ == "__main__":
    main()
