# ruff: noqa: E501 (a row for each)
"""Steps that do something ordinary besides filtering. Each program is an outlet, held in one place."""

import bisect
import collections
import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import json
import logging
import os
import pickle
import queue
import random
import shutil
import socket
import sqlite3
import sys
import threading
import time
import types
import warnings
import weakref

import numpy as np
import scipy.io
import scipy.stats

SOURCE = """
class Filter:
    def __init__(self):
        self.x, self.P = np.array([0.5, 0.0]), 1e-3 * np.eye(2)

    def predict(self{parameter}):
        F = np.array([[1, 0.1], [-0.1 * np.cos(self.x[0]), 1]])
        self.x = self.x + 0.1 * np.array([self.x[1], -np.sin(self.x[0])])
        self.P = F @ self.P @ F.T + 1e-6 * np.eye(2)
        {fetch}
        {effect}

    def update(self, z{parameter}):
        K = self.P[:, 0] / (self.P[0, 0] + 1e-3)
        self.x, self.P = self.x + K * (z - self.x[0]), self.P - np.outer(K, self.P[0])
        {fetch}
        {effect}

kf = Filter()
{hold}
"""

# How the step gets at its outlet `it`, and how the program has put it there.
PLACES = {
    "an attribute": ("it = self.it", "kf.it = outlet"),
    "a global": ("it = outlet", ""),
    "a class attribute": ("it = type(self).it", "Filter.it = staticmethod(outlet)"),
    "a closure": ("it = self.get()", "kf.get = (lambda held: lambda: held)(outlet)"),
    "a default": ("it = fetch()", "def fetch(held=outlet): return held"),
    "an argument": ("", ""),
    "another module": ("it = settings.it", "settings = types.ModuleType('settings'); settings.it = outlet"),
    "a long dict": ("it = self.table[3]", "kf.table = {k: outlet if k == 3 else k for k in range(100)}"),
    "a long list": ("it = self.row[3]", "kf.row = [outlet if k == 3 else k for k in range(100)]"),
    "a slot": ("it = self.box.it", "class Box:\n    __slots__ = ('it',)\nkf.box = Box(); kf.box.it = outlet"),
    "a partial": ("it = self.get()", "kf.get = functools.partial(lambda held: held, outlet)"),
    "a function's attribute": ("it = keep.it", "def keep(): pass\nkeep.it = outlet"),
    "a property": ("it = self.it", "Filter.it = property(lambda self: outlet)"),
    "a __getattr__": ("it = self.it", "Filter.__getattr__ = lambda self, name: getattr(Held, name)\nclass Held: it = staticmethod(outlet)"),
    "a named tuple": ("it = self.pair.it", "kf.pair = collections.namedtuple('Pair', 'it other')(outlet, 0)"),
    "a namespace": ("it = self.args.it", "kf.args = types.SimpleNamespace(it=outlet)"),
    "an array of objects": ("it = self.cells[0]", "kf.cells = np.empty(1, object); kf.cells[0] = outlet"),
    "a cache": ("it = cached()", "cached = functools.cache(lambda: outlet)"),
}  # fmt: skip


class Recorder:
    def __init__(self):
        self.rows, self.count = [], 0

    def put(self, x):
        self.rows.append(x.copy())
        self.count += 1


@dataclasses.dataclass
class Statistics:
    total: float = 0.0
    seen: list = dataclasses.field(default_factory=list)


class Rows(list):
    def note(self, x):
        self.append(float(x[0]))


def logger(folder):
    made = logging.Logger("navigation")
    made.addHandler(logging.StreamHandler(io.StringIO()))
    return made


def database(folder):
    made = sqlite3.connect(":memory:", check_same_thread=False)
    made.execute("create table t (x)")
    return made


def pipe(folder):
    ends = socket.socketpair()
    ends[1].setblocking(False)
    return ends


def received(ends):
    with ends[0], ends[1]:
        return ends[1].recv(1 << 20)


def closed(file):
    file.close()


def frame(folder):
    import pandas as pd

    return pd.DataFrame({"x": [0.0]})


def axes(folder):
    from matplotlib.figure import Figure

    return Figure().subplots()


def bar(folder):
    from tqdm import tqdm

    return tqdm(file=io.StringIO())


def counter(folder):
    count = 0

    def step():
        nonlocal count
        count += 1
        return count

    return step


def timer(folder):
    entries = []

    @contextlib.contextmanager
    def timed():
        yield
        entries.append(1)

    return timed, entries


def listeners(folder):
    held = Recorder()
    return weakref.WeakSet([held]), held


def nothing(it):
    """What it has done shows in the folder, on the screen or in a global generator."""


def in_folder(folder):
    return folder


def as_text(folder):
    return str(folder / "out")


# How the outlet is made, what the step does with it, and what is to be seen of it afterwards.
OUTLETS = {
    "a list": (lambda _: [], "it.append(self.x)", list),
    "a long list": (lambda _: [0] * 99, "it.append(self.x); it.pop(0)", list),
    "a deque": (lambda _: collections.deque([0] * 30, 30), "it.append(self.x[0])", list),
    "a dict": (lambda _: {}, "it[len(it)] = self.x", dict),
    "a long dict": (lambda _: dict.fromkeys(range(99), 0), "it[3] += 1", dict),
    "a defaultdict": (lambda _: collections.defaultdict(list), "it['x'].append(self.x[0])", dict),
    "a Counter": (lambda _: collections.Counter(), "it.update(['step'])", dict),
    "a set": (lambda _: set(range(99)), "it.add(self.x[0])", sorted),
    "insort": (lambda _: [0.48] * 99, "bisect.insort(it, self.x[0]); del it[50]", list),
    "a sorted list": (lambda _: [0.0] * 99, "it.append(self.x[0]); it.sort()", list),
    "a list of its own class": (lambda _: Rows(), "it.note(self.x)", list),
    "an array": (lambda _: np.zeros(3), "it += self.x[0]", list),
    "a large array": (lambda _: np.zeros((20_000, 2)), "it[int(self.x[0] * 1e3)] = self.x", np.ndarray.tobytes),
    "a grid": (lambda _: np.zeros(20_000), "it[7] += 1", np.ndarray.tobytes),
    "a histogram": (lambda _: np.zeros(20_000), "np.add.at(it, [7], 1)", np.ndarray.tobytes),
    "a memory map": (lambda f: np.memmap(f / "map", float, "w+", shape=4), "it[0] += 1; it.flush()", list),
    "a bytearray": (lambda _: bytearray(), "it.extend(self.x.tobytes())", bytes),
    "an object": (lambda _: Recorder(), "it.put(self.x)", vars),
    "a bound method": (lambda _: Recorder().put, "it(self.x)", lambda it: vars(it.__self__)),
    "a list's append": (lambda _: [].append, "it(self.x[0])", lambda it: it.__self__),
    "a dataclass": (lambda _: Statistics(), "it.total += self.x[0]; it.seen.append(1)", vars),
    "a nonlocal": (counter, "it()", lambda it: it()),
    "a context manager": (timer, "with it[0](): pass", lambda it: it[1]),
    "an iterator": (lambda _: itertools.count(), "self.number = next(it)", next),
    "a generator function": (lambda _: (k for k in range(999)), "self.number = next(it)", next),
    "a logger": (logger, "it.warning('x is %s', self.x)", lambda it: it.handlers[0].stream.getvalue()),
    "a guarded logger": (logger, "it.isEnabledFor(30) and it.warning(f'{self.x}')", lambda it: it.handlers[0].stream.getvalue()),
    "a logger's handlers": (logger, "[each.flush() for each in it.handlers]", nothing),
    "a text buffer": (lambda _: io.StringIO(), "print(self.x, file=it)", io.StringIO.getvalue),
    "a file": (lambda f: (f / "out").open("w"), "it.write(f'{self.x}'); it.flush()", closed),
    "a CSV writer": (lambda _: (text := io.StringIO(), csv.writer(text)), "it[1].writerow(self.x)", lambda it: it[0].getvalue()),
    "open": (as_text, "with open(it, 'a') as file: json.dump(self.x.tolist(), file)", nothing),
    "a pickle": (as_text, "with open(it, 'ab') as file: pickle.dump(self.x, file)", nothing),
    "a path": (in_folder, "(it / str(len(list(it.iterdir())))).write_text(str(self.x))", nothing),
    "a path that is tested": (in_folder, "(it / 'a').unlink() if (it / 'a').exists() else (it / 'a').touch()", nothing),
    "np.save": (as_text, "np.save(it, self.x)", nothing),
    "np.savetxt": (in_folder, "np.savetxt(it / 'x', self.x)", nothing),
    "savemat": (as_text, "scipy.io.savemat(it, {'x': self.x}, format='4')", nothing),
    "tofile": (as_text, "self.x.tofile(it)", nothing),
    "tofile in a helper": (lambda f: lambda x: x.tofile(f / "out"), "it(self.x)", nothing),
    "os.mkdir": (in_folder, "os.mkdir(os.path.join(it, str(self.P[0, 0])))", nothing),
    "shutil": (in_folder, "shutil.copy(os.devnull, it / str(self.x[0]))", nothing),
    "the environment": (lambda _: os.environ, "it['FIDCHECK_X'] = str(self.x)", lambda it: it.pop("FIDCHECK_X")),
    "print": (lambda _: print, "it(self.x); sys.stderr.write('.')", nothing),
    "a warning": (lambda _: warnings.warn, "it(f'x is {self.x}')", nothing),
    "a queue": (lambda _: queue.Queue(), "it.put(self.x)", lambda it: list(it.queue)),
    "a queue that is drained": (lambda _: queue.Queue(), "it.put(0)\n        while not it.empty(): it.get()", queue.Queue.qsize),
    "a database": (database, "it.execute('insert into t values (?)', (self.x[0],))", lambda it: it.execute("select * from t").fetchall()),
    "a socket": (pipe, "it[0].send(self.x.tobytes())", received),
    "a lock": (lambda _: threading.Lock(), "with it: pass", lambda it: it.locked()),
    "a semaphore": (lambda _: threading.Semaphore(), "it.release()", lambda it: it._value),
    "a thread": (lambda _: [], "t = threading.Thread(target=it.append, args=[1]); t.start(); t.join()", list),
    "weak listeners": (listeners, "[each.put(self.x) for each in it[0]]", lambda it: vars(it[1])),
    "a clock": (lambda _: [0.0, 0], "t = time.perf_counter(); it[0] += time.perf_counter() - t; it[1] += 1", lambda it: it[1]),
    "a generator": (lambda _: np.random.default_rng(0), "self.sample = it.normal(self.x)", lambda it: it.random()),
    "a Random": (lambda _: random.Random(0), "self.draw = it.gauss(0, 1)", lambda it: it.random()),
    "numpy's generator": (lambda _: np.random, "self.draw = it.normal(self.x)", nothing),
    "numpy's seed": (lambda _: np.random.seed, "it(int(self.x[0] * 1e6) % 1000)", nothing),
    "Python's generator": (lambda _: random.random, "self.draw = it()", nothing),
    "scipy's draws": (lambda _: scipy.stats.norm, "self.draw = it.rvs() + it(0, 2).rvs()", nothing),
    "a data frame": (frame, "it.loc[len(it)] = self.x[0]", lambda it: it.to_dict()),
    "a plot": (axes, "it.plot(self.x)", lambda it: len(it.lines)),
    "a progress bar": (bar, "it.update()", lambda it: it.n),
}  # fmt: skip
# A replay cannot tell that these do not matter.
UNCHECKED = {"tofile", "a queue that is drained"}
_MODULES = (bisect, collections, functools, json, os, pickle, scipy, shutil, sys, threading, time, types)

# Each outlet in three places, and so each place about ten times.
PROGRAMS = [
    (outlet, list(PLACES)[(k + 7 * turn) % len(PLACES)]) for k, outlet in enumerate(OUTLETS) for turn in range(3)
]


def build(outlet, place, folder):
    """The filter, its further arguments, and what shows the outlet afterwards."""
    (make, effect, look), (fetch, hold) = OUTLETS[outlet], PLACES[place]
    it, passed = make(folder), place == "an argument"
    space = {"__name__": "program", "np": np, "outlet": it, **{module.__name__: module for module in _MODULES}}
    exec(SOURCE.format(parameter=", it" * passed, fetch=fetch, effect=effect, hold=hold), space)
    return space["kf"], [it] * passed, lambda: look(it)
