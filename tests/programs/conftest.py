import pytest

from lipray import Float
from lipray.results.misfit import Misfit
from lipray.runtime.evaluation import Job, evaluate
from lipray.runtime.programs.program import Program


@pytest.fixture
def root(tmp_path):
    (tmp_path / "study").mkdir()
    return tmp_path / "study"


@pytest.fixture
def folder(tmp_path):
    """That of the trial which `call` runs."""
    return tmp_path / "trial"


@pytest.fixture
def shell(root):
    """Makes a program of a shell script, which gets the parameter x as $0."""
    return lambda script, **options: Program(["sh", "-c", script, "{x}"], {"x": Float(-1, 1)}, root, **options)


@pytest.fixture
def call(folder):
    """Evaluates trial 3 once. With `again`, it is a later attempt at that trial."""

    def run(program, again=False, **x):
        misfit = Misfit() if program.is_fit else None
        job = Job(3, x or {"x": 0.5}, 77, str(folder), first_attempt=not again, residuals=misfit)
        return evaluate(program, job, "test").measurement

    return run
