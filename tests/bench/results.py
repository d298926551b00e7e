"""Samples, their medians, and the targets that they meet or miss."""

import json
import os
import platform
import re
import statistics
import tempfile
from collections import namedtuple
from pathlib import Path

from harness import REPOSITORY, run

Target = namedtuple("Target", "name value relation bound unit met")


def number(value):
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def ratio(numerator, denominator):
    """None if either side was not measured."""
    return None if numerator is None or not denominator else numerator / denominator


def markdown(rows):
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def describe_machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    commit = run("sh", "-c", "git describe --always --dirty", cwd=REPOSITORY, code=None).stdout
    return {
        "cpu": model[1] if model else platform.machine(), "cores": os.cpu_count(),
        "memory_bytes": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "kernel": platform.release(), "commit": commit.strip(), "load_at_start": os.getloadavg()[0],
        "disk": " ".join(run("findmnt", "-no", "SOURCE,FSTYPE", "-T",
                             tempfile.gettempdir()).stdout.split()),
    }


class Table:
    """Each cell, named by its row and its subject, has one sample of named metrics a round."""

    def __init__(self, title):
        self.title = title
        self.cells = {}

    def add(self, row, subject, **metrics):
        self.cells.setdefault((row, subject), []).append(metrics)

    def medians(self, row, subject):
        samples = self.cells.get((row, subject), [{}])
        return {name: statistics.median(sample[name] for sample in samples) for name in samples[0]}

    def median(self, row, subject, metric="per_second"):
        return self.medians(row, subject).get(metric)

    def ratio(self, row, subject, other, metric="per_second"):
        return ratio(self.median(row, subject, metric), self.median(row, other, metric))

    def as_text(self):
        medians = {cell: self.medians(*cell) for cell in self.cells}
        metrics = list(dict.fromkeys(name for values in medians.values() for name in values))
        rows = [[*cell, *(number(values.get(name)) for name in metrics)]
                for cell, values in medians.items()]
        return f"## {self.title}\n\n" + markdown([["", "", *metrics], *rows])

    def as_data(self):
        return {"title": self.title, "cells": [
            {"row": row, "subject": subject, "median": self.medians(row, subject),
             "samples": samples} for (row, subject), samples in self.cells.items()]}


class Results:
    def __init__(self, plan):
        self.plan = plan
        self.machine = describe_machine()
        self.tables, self.targets, self.failed = [], [], []

    def table(self, title):
        self.tables.append(Table(title))
        return self.tables[-1]

    def at_least(self, name, value, bound, unit="x"):
        if value is not None:
            self.targets.append(Target(name, value, "at least", bound, unit, value >= bound))

    def at_most(self, name, value, bound, unit="x"):
        if value is not None:
            self.targets.append(Target(name, value, "at most", bound, unit, value <= bound))

    def caption(self):
        machine = self.machine
        return (f"Medians of {self.plan.rounds} round(s). All nodes and clients share "
                f"{machine['cores']} cores ({machine['cpu']}) and one disk ({machine['disk']})."
                + (" QUICK RUN: the figures mean nothing." if self.plan.quick else ""))

    def as_text(self):
        rows = [[target.name, f"{number(target.value)} {target.unit}",
                 f"{target.relation} {target.bound:g} {target.unit}",
                 "met" if target.met else "MISSED"] for target in self.targets]
        return "\n".join([
            *(table.as_text() for table in self.tables if table.cells),
            "## Targets\n\n" + markdown([["Measure", "Result", "Target", ""], *rows]),
            self.caption(), *(f"FAILED to measure {name}" for name in self.failed)])

    def as_json(self):
        return json.dumps({
            "version": 1, "machine": self.machine, "plan": vars(self.plan), "failed": self.failed,
            "tables": [table.as_data() for table in self.tables],
            "targets": [target._asdict() for target in self.targets]}, indent=1)
