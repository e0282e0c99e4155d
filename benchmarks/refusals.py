"""The time and memory that hp.load takes to refuse false files of under 1 MB. For Linux.

Each file is loaded in a fork of this process. Those that grow are tried at every size, since
the slowest is the largest that is not refused at once.
"""

import copy
import json
import multiprocessing
import resource
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import hpfr_pm as hp
from hpfr_pm.solution import Solution
from hpfr_pm.storage import envelope, estimates, fit_record, verification
from hpfr_pm.storage.budget import Budget


def table(rows, subjects, times=10):
    rng, row = np.random.default_rng(0), np.arange(rows)
    columns = {"id": row % subjects, "t": row // subjects % times, "y": rng.integers(0, 10, rows)}
    columns |= {"x": rng.integers(0, 99, rows), "": np.zeros(rows, int)}
    *used, index = ({"name": n, "type": "int64", "values": v.tolist()} for n, v in columns.items())
    return {"rows": rows, "index": [index], "multi_index": False, "columns": used}


def false_fit(record, rows=200, subjects=20, times=10, size=0, **options):
    """Return a record whose results are false, but in the right shapes where that is cheap."""
    record = copy.deepcopy(record) | {"table": table(rows, subjects, times)}
    record["model"] |= options
    record["results"]["distances"] = [1] * subjects
    if size:
        names = [f"p{index}" for index in range(size)]
        resize(record, names, size - 2)
    return record


def resize(record, names, n_mean):
    size, rest = len(names), [0] * (len(names) - n_mean)
    unit, ones = np.eye(size, dtype=int).tolist(), [1] * size
    record["results"] |= {"names": names, "estimates": ones, "covariance": unit, "at_boundary": []}
    record["results"]["coefficient_df"] = [1] * n_mean
    record["optimiser"] |= {"position": ones, "score": ones, "information": unit}
    record["optimiser"] |= {"units": [1] * len(rest), "bound_sides": rest, "held": rest}


def to_the_end(record, **changes):
    """Return a record that passes every check before the last, that of its boundaries."""
    record, budget = false_fit(record, **changes), Budget(limited=True)
    with mock.patch.object(verification, "check_shapes", side_effect=hp.DataError) as shapes:
        with suppress(hp.DataError):
            fit_record.rebuild(envelope.VERSION, record, {}, budget)
        model = shapes.call_args[0][0] if shapes.called else None
    if model is not None and max(map(model.solver.entries, model.design.rows.counts)) < 5e6:
        resize(record, model.space.names, model.space.n_mean)
        record["optimiser"]["held"] = [1] * len(model.space.parameters)
        estimate = estimates.read(record, record["results"]["distances"]).estimate
        loglik, distances = Solution(model, estimate).recomputed()
        record["results"] |= {"loglik": loglik, "distances": distances.tolist()}
        record["results"]["estimates"] = model.space.natural(estimate.working).tolist()
    return record


def kernel(name, *columns):
    return {"class": name, "own": False, "arguments": list(columns), "keywords": {}}


def cases(record):
    def formula(text, **changes):
        return false_fit(record, formula=f"y ~ {text}", **{"size": 300} | changes)

    def total(words):
        return "(" + "+".join(words) + ")"

    sums = [total(f"{c}{i}" for i in range(70)) for c in "ab"]
    yield "70 × 70 terms, 70 deep", formula(":".join(sums + [f"z{i}" for i in range(70)]))
    yield (
        "a wide table",
        record | {"table": (t := record["table"]) | {"columns": t["columns"] * 900}},
    )
    many = {"name": "x", "type": "object", "values": [{"period": [1, "D"]}] * 45_000}
    yield "objects", record | {"table": record["table"] | {"columns": [many]}}
    many = [n * (2**61 - 1) for n in range(35_000)]
    yield "equal hashes", false_fit(record, constants={"k": {"set": many}})
    yield (
        "kernels",
        false_fit(record, kernel={"class": "Sum", "parts": [kernel("Matern")] * 12_000}),
    )
    yield (
        "constants",
        false_fit(
            record, size=9, constants={f"k{i}": {"array": {"list": [1]}} for i in range(30_000)}
        ),
    )
    yield "a long response", false_fit(record, formula="y" * 900_000 + " ~ t")
    yield "open quotes", formula("I(" + "\\'" * 9000 + ")")
    yield "kernel columns", false_fit(record, kernel=kernel("Matern", *map(str, range(90_000))))
    yield "one column, often", false_fit(record, kernel=kernel("Matern", *"t" * 200_000))
    yield "subject columns", false_fit(record, subject=list(map(str, range(90_000))))
    yield "knots", formula("1", size=9, varying="1", basis={"knots": [*range(10**5)], "penalty": 1})
    for n in (4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096):
        yield "a long sum", formula(total(f"a{i}" for i in range(n)))
        yield "brackets", formula("(t+" * n + "t" + ")" * n)
        yield "powers", formula("t^" * 2 * n + "2")
        yield "many factors", formula(total(f"C(t>{i})" for i in range(n)))
        yield "many calls", formula(total(f"I(t+{i})" for i in range(n)))
        yield (
            "a long call",
            formula(
                f"I({total(['t'] * min(n, 100))})"
                + f"+I({total([total('t' * 64)] * (n // 64 + 1))})"
            ),
        )
        yield (
            "crossed factors",
            formula(total(f"C(t>{i}):C(x>1):C(x>2):C(x>3):C(x>4)" for i in range(n // 4))),
        )
        yield "splines", formula(total(f"bs(x+{i},df=200,degree=20)" for i in range(n // 4)))
        yield "cubic splines", formula("cr(x+y/9+t/99,df=200)", rows=16 * n, subjects=9)
        yield "contrasts", formula("C(id,Helmert)", rows=2 * n, subjects=n)
        yield (
            "rows × calls",
            formula(total(f"I(x**.{i}%t)" for i in range(n // 4)), rows=70_000, size=9),
        )
        yield "rows × levels", formula("C(x):C(t>4)", rows=16 * n, subjects=9)
        yield (
            "rows × knots",
            formula(
                "1",
                rows=16 * n,
                times=n,
                size=9,
                varying="1",
                basis={"knots": n // 4 + 2, "penalty": 1},
            ),
        )
        yield (
            "random effects",
            formula("1", rows=4 * n, subjects=n, random="C(id)", random_cov="full"),
        )
        yield (
            "subjects",
            to_the_end(record, rows=14 * n, subjects=7 * n, kernel=kernel("Matern")),
        )
        yield (
            "long subjects",
            to_the_end(record, rows=2 * n, subjects=2, times=n, kernel=kernel("Matern", "t", "x")),
        )
        yield (
            "Nyström",
            to_the_end(
                record,
                rows=4 * n,
                subjects=2,
                times=2 * n,
                kernel=kernel("Matern"),
                nystrom_rank=min(n, 2000),
            ),
        )
        yield (
            "quadrature",
            to_the_end(record, rows=14 * n, subjects=7 * n, family=kernel("ExponentialPower")),
        )
        yield (
            "six factors",
            formula(
                total(
                    ":".join(f"C(x>{i + j * 10})" for j in range(6))
                    for i in range(n.bit_length() - 2)
                )
            ),
        )
        twins = {"class": "Sum", "parts": [kernel("Brownian")] * 2}
        yield "a ridge", to_the_end(record, rows=n, subjects=2, times=n, kernel=twins)
        if n <= 32:
            parts = {"class": "Sum", "parts": [kernel("RationalQuadratic", "t", "x")] * (n // 2)}
            yield "joined kernels", to_the_end(record, kernel=parts)
            yield "covariances", to_the_end(record, random=f"C(x%{n})", random_cov="full")


def measure(path, results):
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    try:
        hp.load(path)
        said = "OPENED"
    except hp.DataError as error:
        said = str(error).partition("'. ")[2]
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    results.put((time.process_time() - start, grown / 1024, said))


def write(folder):
    data = hp.simulate.scheme("II", n=10, seed=1).rename(columns={"subject": "id"})
    model = hp.HPFR("y ~ t", data, subject="id", time="t", kernel=None, family="normal")
    model.fit().save(folder / "fit")
    for number, (name, record) in enumerate(cases(json.loads((folder / "fit").read_text())["fit"])):
        if len(content := envelope.seal(record)) < 2**20:
            (folder / f"{name}.{number}.json").write_bytes(content)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fork, worst = multiprocessing.get_context("fork"), {}
    with tempfile.TemporaryDirectory() as name:
        (writer := fork.Process(target=write, args=(Path(name),))).start()
        writer.join()
        for path in sorted(Path(name).glob("*.json")):
            (child := fork.Process(target=measure, args=(path, queue := fork.Queue()))).start()
            worst.setdefault(path.name.partition(".")[0], []).append(queue.get())
            child.join()
    for name, found in worst.items():
        (seconds, _, said), memory = max(found), max(one[1] for one in found)
        print(f"{name:24}{len(found):3} files {seconds:6.2f} s {memory:5.0f} MB  {said[:70]}")
