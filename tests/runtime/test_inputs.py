"""Which changes of an objective's code and data are seen, and which are none."""

import dataclasses
import datetime
import functools
import os
import subprocess
import sys
import threading

import numpy as np
import pandas
import pytest
import scipy.sparse

import lipray
from lipray.runtime import inputs
from lipray.runtime.identity import identity
from lipray.runtime.inputs import inputs_of
from lipray.study.edits import changed_inputs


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
    "function": {2: np.cos, 3: np.sin}.get,
    "bound function": lambda n: functools.partial(loss, n),
    "date": lambda n: datetime.date(2020, 1, n),
}
OBJECTIVES = {
    "partial": lambda n: functools.partial(loss, data=np.array([n])),
    "instance": Holder,
    "method": lambda n: Holder(n).__call__,
    "closure": closure,
    "global": lambda n: eval("lambda x: [data[0] for _ in x]", {"data": np.array([n])}),
    "constant": lambda n: eval("lambda x: RATE", {"RATE": n}),
    "settings": lambda n: eval("lambda x: CONFIG['rate']", {"CONFIG": {"rate": n}}),
    "default": lambda n: lambda x, data=np.array([n]): data[0],  # noqa: B008
}


@pytest.mark.parametrize("kind", [*ARGUMENTS, *OBJECTIVES])
def test_equal_data_has_one_digest_and_other_data_another(kind):
    def digest(number):
        if kind in ARGUMENTS:
            return inputs_of(loss, (ARGUMENTS[kind](number),))
        return inputs_of(OBJECTIVES[kind](number), ())

    assert len(changed_inputs(digest(2), digest(3))) == 1
    assert digest(2) == digest(2)


SOURCE = """
import functools
import numpy as np

class Base:
    def scale(self):
        return 11

class Model(Base):
    @property
    def offset(self):
        return 12

@functools.cache
def helper(a):
    return round(a, ndigits=13)

def unused():
    return 14

@np.errstate(all="ignore")
def objective(x):
    import sibling
    total = sibling.WEIGHT + sum(15 * entry for entry in x)
    if x[0] in {"a", "b", "c"}:
        total += Model().scale()
    total += helper(x[0])
    return total
"""


@pytest.mark.parametrize(
    ("old", "new", "is_a_change"),
    [
        *[(number, "99", True) for number in ("11", "12", "13", "15", "16")],
        ("ndigits=", "digits=", True),
        ("    total += helper", "        total += helper", True),
        ("14", "99", False),
        ("    import sibling", '    "What it does."\n\n    import sibling  # why', False),
        ("sum(15 * entry for entry in x)", "sum(\n  15 * entry\n  for entry in x\n)", False),
    ],
)
def test_all_the_code_that_it_reaches_counts_but_not_its_layout(tmp_path, monkeypatch, old, new, is_a_change):
    def digests(old, new):
        (tmp_path / "sibling.py").write_text("WEIGHT = 16".replace(old, new))
        monkeypatch.syspath_prepend(tmp_path)
        exec(SOURCE.replace(old, new), names := {"__name__": "model"})
        return inputs_of(names["objective"], ())

    assert bool(changed_inputs(digests("", ""), digests(old, new))) == is_a_change


def test_another_process_finds_the_same_digests():
    script = SOURCE + "import lipray.runtime.inputs as i; print(i.inputs_of(objective, (set('abc'), Model())))"
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second and b"args[1]" in first


def test_a_file_that_it_names_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def digests(text):
        for name in ("named.csv", "passed.csv", "run.db"):
            (tmp_path / name).write_text(text)
        return inputs_of(lambda x, *_: np.loadtxt("named.csv"), ("passed.csv", "run.db"), tmp_path / "run.db")

    assert changed_inputs(digests("1"), digests("2")) == ["the file named.csv", "the file passed.csv"]


def test_an_odd_object_goes_unwatched_and_an_old_digest_is_unknown():
    class Odd:
        @property
        def __dict__(self):
            raise OSError("the instrument is off")

    now = inputs_of(loss, (np.ones(2), threading.Lock(), Odd(), np))
    assert changed_inputs({"args[0]": "0123456789abcdef"}, now) == []


def test_of_a_huge_array_rows_from_all_over_are_read(monkeypatch):
    monkeypatch.setattr(inputs, "_MOST_BYTES", 8000)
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


def test_the_check_of_an_edit_runs_on_a_worker(shared_ray, tmp_path):
    def run(offset, budget):
        options = {"workers": 1, "ordered": True, "store": tmp_path / "s.db", "method": "random"}
        return lipray.minimize(lambda x: x[0] + offset, [(0, 1)], budget=budget, **options)

    run(0, 2)
    with pytest.warns(lipray.LiprayWarning, match="a change in the variable offset"):
        result = run(5, 4)
    assert result.success and result.fun >= 5 and result.nfev == 4
