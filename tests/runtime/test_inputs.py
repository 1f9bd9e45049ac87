"""A store that is resumed with other data says so."""

import dataclasses
import datetime
import functools
import threading
import warnings

import numpy as np
import pandas
import pytest
import scipy.sparse

import lipray
from lipray.runtime import digests
from lipray.runtime.digests import inputs_of
from lipray.runtime.identity import identity


def loss(x, *data, **named):
    return x[0]


def tensor(number, **options):
    import torch

    return torch.tensor([[1.0, number]], **options)


@dataclasses.dataclass
class Config:
    rate: float


class Holder:
    def __init__(self, number):
        self.data = np.array([number])
        self.lock = threading.Lock()
        self.address = id(self)
        self.itself = self

    def __call__(self, x):
        return x[0]


def closure(number):
    data = np.array([number])
    return lambda x: data[0]


ARGUMENTS = {
    "array": lambda n: np.array([[1, n], [2, 3]]).T,
    "shape": lambda n: np.zeros((n, 6 // n)),
    "masked": lambda n: np.ma.masked_equal([2, 3], n),
    "objects": lambda n: np.array([object(), f"lot {n}", np.arange(5000) == 2500 + n], dtype=object),
    "nested": lambda n: {"train": [(np.array([n]), "labels")]},
    "table": lambda n: pandas.DataFrame({"a": [1.0], "lot": [f"lot {n}"]}),
    "column": lambda n: pandas.DataFrame({f"a{n}": [1.0]}),
    "series": lambda n: pandas.Series([1.0], index=[n]),
    "sparse": lambda n: scipy.sparse.csr_array(np.eye(4)[n : n + 1]),
    "tensor": lambda n: tensor(n, requires_grad=True),
    "bfloat16": lambda n: tensor(n).bfloat16().T,
    "sparse tensor": lambda n: tensor(n).to_sparse(),
    "dataclass": Config,
    "object": Holder,
    "set": lambda n: {"a", n},
    "bytes": lambda n: bytes([n]),
    "function": {2: loss, 3: np.sin}.get,
    "bound function": lambda n: functools.partial(loss, n),
    "date": lambda n: datetime.date(2020, 1, n),
}
OBJECTIVES = {
    "partial": lambda n: functools.partial(loss, data=np.array([n])),
    "instance": Holder,
    "method": lambda n: Holder(n).__call__,
    "closure": closure,
    "global": lambda n: eval("lambda x: [data[0] for _ in x]", {"data": np.array([n])}),
    "default": lambda n: lambda x, data=np.array([n]): data[0],  # noqa: B008
}


@pytest.mark.parametrize("kind", [*ARGUMENTS, *OBJECTIVES])
def test_equal_data_has_one_digest_and_other_data_another(kind):
    def digest(number):
        if kind in ARGUMENTS:
            return inputs_of(loss, (ARGUMENTS[kind](number),))
        return inputs_of(OBJECTIVES[kind](number), ())

    assert len(digest(2)) == 1
    assert digest(2) == digest(2)
    assert digest(2).keys() == digest(3).keys() and digest(2) != digest(3)


def test_a_resumed_run_names_the_argument_that_changed(tmp_path):
    def run(data, budget):
        return lipray.minimize(loss, [(0, 1)], budget=budget, args=("same", data), store=tmp_path / "s.db")

    with warnings.catch_warnings(action="error"):
        run(np.array([0.2]), 2)
        run(np.array([0.2]), 3)
    with pytest.warns(lipray.LiprayWarning, match=r"args\[1\].*set the old trials aside"):
        assert run(np.array([0.9]), 4).nfev == 4


def test_plain_state_and_odd_objects_are_not_watched():
    class Odd:
        @property
        def __dict__(self):
            raise OSError("the instrument is off")

    calls = [1]
    assert inputs_of(lambda x, *args: calls.append(x), (1.5, {"a": ["b"]}, threading.Lock(), Odd(), np)) == {}


def test_of_a_huge_array_blocks_from_all_over_are_read(monkeypatch):
    monkeypatch.setattr(digests, "_MOST_BYTES", 8000)
    monkeypatch.setattr(digests, "_BLOCK_BYTES", 800)
    before = np.zeros(10_000)
    after = np.r_[np.zeros(8000), np.ones(2000)]
    assert inputs_of(loss, (before,)) != inputs_of(loss, (after,))


def test_the_identity_is_what_released_stores_hold():
    assert identity(functools.partial(loss, 2, data=np.ones(3)), (np.ones(2), "a")) == {
        "bound arguments": [[2], {"data": "<ndarray>"}],
        "objective": "loss",
        "module": __name__,
        "args": ["<ndarray>", "a"],
    }
