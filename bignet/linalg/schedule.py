"""Splitting a tree of panels into tasks that threads can work on apart."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.linalg.indexing import group_by

Waves = list[list[Ints]]

_Space = TypeVar("_Space")


def schedule(parent: Ints, work: Floats, smallest: float, tasks: int) -> Waves:
    """Waves of tasks, each of which needs only those of earlier waves. It uses up `work`.

    The first wave has about `tasks` sets of whole subtrees, whatever the number of cores, so that sums are taken in the
    same order on every machine. The later ones are the trunk: its stretches between forks. A task lists its panels
    with each subtree together, children first.
    """
    order = postorder(parent)
    if work.sum() <= smallest:
        return [[order]]
    task, wave, forks = np.zeros((3, len(parent) + 1), np.int32)
    count = _assign_tasks(parent, order, work, max(work.sum() / tasks, smallest), task, wave, forks)
    start, grouped = group_by(task[order], count, order)
    waves: Waves = [[] for _ in range(wave[:count].max() + 1)]
    for k in range(count):
        waves[wave[k]].append(grouped[start[k] : start[k + 1]])
    return waves


def trunk_of(waves: Waves) -> Ints:
    """The panels of all waves but the first, in order."""
    return np.sort(np.concatenate([np.zeros(0, np.int32), *(chosen for wave in waves[1:] for chosen in wave)]))


def postorder(parent: Ints) -> Ints:
    """The nodes of a forest with each subtree together, and its root last. Parents must come after their children."""
    order = np.empty_like(parent)
    _postorder(parent, np.ones_like(parent), np.empty_like(parent), order)
    return order


class Workspaces(Generic[_Space]):
    """Scratch space that tasks hand on, since touching new memory costs as much as filling it."""

    def __init__(self, make: Callable[[], _Space]) -> None:
        self._make = make
        self._idle: list[_Space] = []

    @contextmanager
    def __call__(self) -> Iterator[_Space]:
        try:
            space = self._idle.pop()
        except IndexError:
            space = self._make()
        yield space
        self._idle.append(space)


@kernel
def _postorder(parent: Ints, size: Ints, free: Ints, order: Ints) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    end = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            free[node] = end - 1
            end -= size[node]
        else:
            free[node] = free[parent[node]] - 1
            free[parent[node]] -= size[node]
        order[free[node]] = node


@kernel
def _assign_tasks(parent: Ints, order: Ints, work: Floats, limit: float, task: Ints, wave: Ints, forks: Ints) -> int:
    for s in range(len(parent)):
        work[parent[s]] += work[s] * (parent[s] >= 0)
        forks[parent[s]] += work[s] > limit
    count, current, load = 0, 0, np.inf
    for k in range(len(order) - 1, -1, -1):
        s = order[k]
        above = parent[s]
        if above >= 0 and (work[above] <= limit or (work[s] > limit and forks[above] == 1)):
            task[s] = task[above]
        elif work[s] > limit:
            task[s], wave[count], count = count, 1, count + 1
        else:
            if load + work[s] > limit:
                current, load, count = count, 0.0, count + 1
            task[s] = current
            load += work[s]
    for s in range(len(parent)):
        if parent[s] >= 0 and task[parent[s]] != task[s]:
            wave[task[parent[s]]] = max(wave[task[parent[s]]], wave[task[s]] + 1)
    return count
