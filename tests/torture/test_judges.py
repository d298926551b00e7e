"""The checker and the soak's verdict, on cases small enough to judge by eye or by brute force."""

import itertools
import math
import random

import pytest

import growth
import history
import plan
from checker import ERROR, INVENTED, LOST, REFUSED_EFFECT, STALE, TWO_SERVERS, check
from history import DONE, INITIAL, REFUSED, UNKNOWN, Failure, Operation
from keeper import State, mismatches


def write(value, begin, end, outcome=DONE, **fields):
    return Operation("writer", "write", begin, end, outcome, wrote={"x": value}, **fields)


def read(value, begin, end, outcome=DONE, **fields):
    return Operation("reader", "read", begin, end, outcome, saw={"x": value}, **fields)


def serves(node, epoch, when):
    return Operation("watcher", "status", when, when + 0.1, DONE, node=node, epoch=epoch)


CASES = {
    "in order": ([read(0, 0, 1), write(1, 2, 3), read(1, 4, 5), write(2, 6, 7), read(2, 8, 9)],
                 None),
    "either side of a write in flight": ([write(1, 0, 9), read(0, 1, 2), read(1, 3, 4)], None),
    "racing writes": ([write(1, 0, 3), write(2, 1, 4), read(1, 5, 6)], None),
    "an unknown write that never lands": ([write(1, 0, 1, UNKNOWN), read(0, 2, 3)], None),
    "an unknown write that lands late": (
        [write(1, 0, 1, UNKNOWN), write(2, 2, 3), read(2, 4, 5), read(1, 6, 7)], None),
    "a refusal with no effect": ([write(1, 0, 1, REFUSED, error="ENOSPC"), read(0, 2, 3)], None),
    "a read that failed": ([write(1, 0, 1), read(0, 2, 3, UNKNOWN)], None),
    "within a cache's lag": ([write(1, 0, 1), read(0, 1.5, 2, lag=1)], None),
    "past a cache's lag": ([write(1, 0, 1), read(0, 2.5, 3, lag=1), read(1, 4, 5)], STALE),
    "the first write is lost": ([write(1, 0, 1), read(0, 2, 3)], LOST),
    "a later write is lost": ([write(1, 0, 1), write(2, 2, 3), read(1, 4, 5)], LOST),
    "seen, and then undone": ([write(1, 0, 1, UNKNOWN), read(1, 2, 3), read(0, 4, 5)], LOST),
    "hidden for a while": ([write(1, 0, 1), read(0, 2, 3), read(1, 4, 5)], STALE),
    "a refusal with an effect": ([write(1, 0, 1, REFUSED), read(1, 2, 3)], REFUSED_EFFECT),
    "garbage": ([read("garbage", 0, 1)], INVENTED),
    "from the future": ([read(1, 0, 1), write(1, 2, 3)], INVENTED),
    "an I/O error": ([read(0, 0, 1, REFUSED, error="EIO")], ERROR),
    "an image that has vanished": ([read(0, 0, 1, REFUSED, error="ESTALE")], LOST),
    "a draft that has moved on": (
        [Operation("writer", "remove", 0, 1, REFUSED, error="ENOENT")], None),
    "a takeover and back": ([serves("a", 1, 0), serves("a", 1, 1), read(0, 2, 3, node="b"),
                             serves("b", 2, 3), serves("a", 3, 4)], None),
    "a slow answer from the former primary": (
        [read(0, 0, 3, node="a"), serves("b", 2, 1), serves("b", 2, 4)], None),
    "an answer from the other node": (
        [serves("b", 2, 0), read(0, 1, 2, node="a"), serves("b", 2, 3)], TWO_SERVERS),
    "one epoch on both": ([serves("a", 1, 0), serves("b", 1, 1)], TWO_SERVERS),
}


@pytest.mark.parametrize("name", CASES)
def test_verdict(name):
    operations, promise = CASES[name]
    assert [violation.promise for violation in check(operations)] == [promise] * bool(promise)


def test_an_io_error_is_excused_only_while_no_copy_can_be_read():
    failed = [read(0, 2, 3, REFUSED, error="EIO")]
    assert not check(failed, unreadable=[(1, 4)])
    assert check(failed, unreadable=[(0, 1), (4, 5)])


def can_be_ordered(operations, value=INITIAL):
    def end(operation):
        return operation.end if operation.outcome == DONE else math.inf
    deadline = min(map(end, operations), default=math.inf)
    return deadline == math.inf or any(
        can_be_ordered([other for other in operations if other is not first],
                       first.wrote.get("x", value))
        for first in operations
        if first.begin < deadline and first.outcome != REFUSED
        and first.saw.get("x", value) == value)


def test_it_agrees_with_trying_every_order():
    dice, verdicts = random.Random(1), []

    def span():
        begin = dice.uniform(0, 10)
        return begin, begin + dice.uniform(0, 5)
    for _ in range(3000):
        operations = [write(value, *span(), dice.choice([DONE] * 4 + [UNKNOWN, REFUSED]))
                      for value in (1, 2, 3)]
        operations += [read(dice.randrange(4), *span()) for _ in range(3)]
        verdicts.append(can_be_ordered(operations))
        assert verdicts[-1] == (not check(operations)), operations
    assert 200 < sum(verdicts) < 2800


def test_a_change_is_on_record_before_it_is_sent(tmp_path):
    path = tmp_path / "history"
    recorder = history.Recorder(path, "client", "a")
    with pytest.raises(Failure), recorder.operation("write", wrote={"x": 1}):
        assert [(each.outcome, each.end) for each in history.load([path])] == [(UNKNOWN, math.inf)]
        raise Failure(REFUSED, "ENOSPC")
    assert [(each.outcome, each.error) for each in history.load([path])] == [(REFUSED, "ENOSPC")]


def test_a_seed_decides_the_plan():
    one, same, other = (list(itertools.islice(plan.episodes(seed), 8)) for seed in (1, 1, 2))
    assert one == same != other


def test_a_leak_is_growth_but_warming_up_and_peaks_are_not():
    assert growth.grows("descriptors", [40 + tick // 100 + tick % 7 for tick in range(900)])
    assert not growth.grows("descriptors", [min(tick, 40) + tick % 7 * tick for tick in range(900)])


def test_the_keeper_takes_either_outcome_of_a_failure_and_nothing_else():
    old, new = {"file": b"old"}, {"file": b"new"}
    before, after = State(old, {"one": old}), State(old, {"one": old, "two": old})
    assert not [*mismatches([before, after], before), *mismatches([before, after], after)]
    for states, found, words in [
            ([before], after, "two is not gone"), ([after], before, "two is missing"),
            ([before, after], State(old, {"one": new}), "one is wrong in file"),
            ([before, after], State(new, {"one": old}), "folder is wrong in file")]:
        mismatch, = mismatches(states, found)
        assert words in mismatch
