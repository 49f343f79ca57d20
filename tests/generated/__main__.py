"""Check relations on generated models: python tests/generated COUNT, or --show SEED."""

import argparse
import re
import signal
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from generated.draw import draw
from generated.outcomes import FINDINGS, OUTCOMES, REFUSED, UNCHECKED, WARNED
from generated.relations import all_relations, check, selected_relations


def give_up(*_):
    raise TimeoutError("no answer within the time limit")


def run(seed, options):
    relations = all_relations(seed) if options.only is not None else selected_relations(seed)
    signal.signal(signal.SIGPROF, give_up)
    results = []
    for relation in relations:
        if re.search(options.only or "", relation.name):
            signal.setitimer(signal.ITIMER_PROF, options.limit, options.limit)
            results.append(check(seed, relation))
            signal.setitimer(signal.ITIMER_PROF, 0)
    return results


def print_counts(results):
    counts, seconds = defaultdict(Counter), Counter()
    for result in results:
        for row in (result.relation, "total"):
            counts[row][result.outcome] += 1
            seconds[row] += result.seconds
    print(f"\n{'':30}", *OUTCOMES, "CPU s", sep="  ")
    for row in sorted(counts, key=lambda row: (row == "total", row)):
        cells = [f"{counts[row][outcome] or '.':>{len(outcome)}}" for outcome in OUTCOMES]
        print(f"{row:30}", *cells, f"{seconds[row]:5.0f}", sep="  ")


def print_messages(results, outcome):
    groups = defaultdict(list)
    for result in results:
        if result.outcome == outcome:
            message = result.details.replace(draw(result.seed).name, "MODEL")
            groups[re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?", "#", message)[:140]].append(result.seed)
    print(f"\n{outcome}:")
    for message, seeds in sorted(groups.items(), key=lambda group: -len(group[1])):
        print(f"{len(seeds):5}  {message}  (seeds {sorted(set(seeds))[:4]})")


def print_result(result):
    heading = f"{result.outcome}  seed {result.seed} {draw(result.seed).name}"
    print(f"{heading}  [{result.relation}]  {result.details}", flush=True)


def show(seed, options):
    models = {relation.name: relation.models[-1] for relation in all_relations(seed)}
    print(draw(seed).model().to_toml())
    for result in run(seed, options):
        print_result(result)
        if result.outcome in FINDINGS and models[result.relation] != draw(seed):
            print(f"\n{models[result.relation].model().to_toml()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model in detail")
    parser.add_argument("--only", metavar="REGEX", help="take all relations that match, no others")
    parser.add_argument("--limit", type=float, default=30, help="CPU seconds for one relation")
    options = parser.parse_args()
    if options.show is not None:
        return show(options.show, options)

    results = []
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.workers) as pool:
        for batch in pool.map(partial(run, options=options), seeds):
            results += batch
            for result in batch:
                if result.outcome in FINDINGS:
                    print_result(result)
    for outcome in (REFUSED, WARNED, UNCHECKED):
        print_messages(results, outcome)
    print_counts(results)
    slowest = sorted(results, key=lambda result: -result.seconds)[:5]
    print("\nslowest:", *(f"{r.seed} [{r.relation}] {r.seconds:.1f} s;" for r in slowest))
    return int(any(result.outcome in FINDINGS for result in results))


if __name__ == "__main__":
    sys.exit(main())
