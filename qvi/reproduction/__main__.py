"""Compute the records that a store lacks: every table row and figure point, cheapest first."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from qvi.reproduction import curves, published
from qvi.reproduction.runs import Run
from qvi.reproduction.store import SHIPPED, Store, compute, obtain_warm


def project(store: Store, run: Run) -> float:
    """Seconds, from the growth over the two levels before; zero if they are not recorded."""
    older, old = (store.get(replace(run, refine=run.refine - back)) for back in (2, 1))
    return old.seconds**2 / older.seconds if old and older else 0.0


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m qvi.reproduction", description=__doc__)
    parser.add_argument("only", nargs="*", help="such as gmwb or gmwb-penalty; by default, all")
    parser.add_argument("--store", type=Path, default=SHIPPED, help="the folder of the records")
    parser.add_argument(
        "--minutes", type=float, default=90, help="pass over rows projected to take longer"
    )
    arguments = parser.parse_args()
    store = Store(arguments.store)
    runs = [cell.run for table in published.TABLES for cell in table.cells]
    runs += [run for figure in curves.FIGURES for run in curves.runs_of(figure)]
    names = {name for run in runs for name in (run.model, f"{run.model}-{run.scheme}")}
    if unknown := set(arguments.only) - names:
        parser.error(f"{', '.join(unknown)} is not one of {', '.join(sorted(names))}")
    wanted = set(arguments.only) or names
    runs = [run for run in runs if {run.model, f"{run.model}-{run.scheme}"} & wanted]

    warm = set()
    for run in sorted(
        runs, key=lambda run: (run.refine, run.scheme != "explicit", run.scheme == "direct")
    ):
        if store.get(run):
            continue
        name = f"{run.model} {dict(run.parameters)} {run.scheme} refine={run.refine}"
        if run.refine < 4:
            if (kind := (run.model, run.scheme, run.refine, tuple(run.options))) not in warm:
                warm.add(kind)
                compute(run)
            record = store.obtain(run)
        elif (seconds := project(store, run)) > 60 * arguments.minutes:
            print(f"{name}: not run, projected to take {seconds / 60:.0f} minutes", flush=True)
            continue
        else:  # in a process of its own, so that the peak memory is this row's
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                record = pool.submit(obtain_warm, arguments.store, run).result()
            store = Store(arguments.store)
        print(f"{name}: {record.value:.12g} in {record.seconds:.3g} s", flush=True)


if __name__ == "__main__":
    main()
