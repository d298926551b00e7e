"""Measures replicafs beside its peers. docs/reference/performance.md describes the method."""

import argparse
import importlib
import sys
import traceback
from pathlib import Path

from harness import Cluster, sandbox

import chart
from progress import Progress
from results import Results

SCENARIOS = ["writes", "store", "reads", "nfs", "nfs4", "reply_cache", "metadata", "delay",
             "resync", "failover", "short_timeout", "nfs_stalls", "verify", "standby", "scaling",
             "fairness", "snapshots", "protected_guest"]


class Plan:
    """How much to measure."""

    def __init__(self, options):
        self.quick = options.quick
        self.rounds = options.rounds or self.pick(3, 1)
        self.seconds = options.seconds or self.pick(5, 0.3)
        self.log_wraps = self.pick(3, 0) if options.log_wraps is None else options.log_wraps
        self.only = options.only

    def pick(self, full, quick):
        return quick if self.quick else full

    def wants(self, subject):
        return not self.only or subject in self.only

    def interleave(self, subjects):
        """Yields each subject once a round, and lets a different one begin each round."""
        subjects = list(subjects)
        for number in range(self.rounds if subjects else 0):
            first = number % len(subjects)
            yield from subjects[first:] + subjects[:first]


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO",
                        help=f"of {', '.join(SCENARIOS)} (default: all)")
    parser.add_argument("--quick", action="store_true",
                        help="tiny runs, which only show that the benchmark works")
    parser.add_argument("--rounds", type=int, help="default: 3")
    parser.add_argument("--seconds", type=float, help="of one run (default: 5)")
    parser.add_argument("--log-wraps", type=int,
                        help="lengthen the pair's write runs to wrap its log so often (default: 3)")
    parser.add_argument("--only", action="append", metavar="SUBJECT",
                        help="in writes, reads, nfs and metadata, skip other subjects; repeatable")
    parser.add_argument("--output", type=Path, default=Path("build/bench"),
                        help="the folder for results.json and results.svg")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {unknown.pop()}")
    return options


def run_part(part, plan, results):
    """Returns whether it ran to its end."""
    with Cluster() as cluster:
        try:
            part(cluster, plan, results)
            return True
        except Exception:
            traceback.print_exc()
            print(cluster.report(), file=sys.stderr)
            return False


def main():
    options = parse_options()
    sandbox.enter(sys.argv)
    plan = Plan(options)
    progress = Progress(options, Results(plan))
    results = progress.results
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.scenarios or SCENARIOS:
        for part in importlib.import_module(f"scenarios.{name}").PARTS:
            title = f"{name}: {part.__name__}"
            if title in progress.done:
                print(f"measured already: {title}", file=sys.stderr)
                continue
            print(f"measuring {title}", file=sys.stderr)
            if not run_part(part, plan, results):
                results.failed.append(title)
            (options.output / "results.json").write_text(results.as_json())
            progress.note(title)
    progress.end()
    (options.output / "results.svg").write_text(chart.draw(results))
    print(results.as_text())
    print(f"Wrote results.json and results.svg to {options.output}.")
    return 1 if results.failed else 0


if __name__ == "__main__":
    sys.exit(main())
