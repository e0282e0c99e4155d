"""Running a study's replications through joblib, each kept on disk as it finishes."""

import json
import time

import pandas as pd
from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


def run(replicate, count, folder, n_jobs=-1):
    """Return the cells of replications 0 to `count` − 1, running only those not yet in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{number}.json" for number in range(count)]
    waiting = [number for number, path in enumerate(paths) if not path.exists()]
    console, start = Console(stderr=True), time.monotonic()
    if len(waiting) < count:
        console.print(f"Keeping {count - len(waiting)} replications. Delete {folder} to redo them.")
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    results = Parallel(n_jobs, return_as="generator", batch_size=1)(
        map(delayed(replicate), waiting)
    )
    with Progress(*columns, console=console) as progress:
        task = progress.add_task(folder.name, total=count, completed=count - len(waiting))
        for number, cells in zip(waiting, results, strict=True):
            partial = paths[number].with_suffix(".part")
            partial.write_text(json.dumps(cells))
            partial.replace(paths[number])
            progress.advance(task)
            if not console.is_terminal:
                console.print(
                    f"{folder.name}: {number + 1}/{count}, {time.monotonic() - start:.0f} s"
                )
    return pd.DataFrame([cell for path in paths for cell in json.loads(path.read_text())])
