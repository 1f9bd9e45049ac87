"""A column of a program's table gives its own number, or the trial fails."""

import pytest

from lipray.runtime.programs.answers import ProgramError
from lipray.runtime.programs.inputs import Template
from lipray.runtime.programs.reports import reported_group
from lipray.runtime.programs.result_files import Field, read_fields

LAMMPS = """\
LAMMPS (2 Aug 2023)
thermo_style custom step temp pe
Created 4000 atoms
  Time step     : 0.005
Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes
   Step          Temp          E
         0   3              -6.5
WARNING: Bond atoms missing (src/ntopo.cpp:60)
        50   1.5            -4.5
Loop time of 0.5 on 1 procs for 50 steps with 4000 atoms

Performance: 43200.0 tau/day, 100.0 timesteps/s
99.5% CPU use with 1 MPI tasks x 1 OpenMP threads
Section |  min time  |  avg time  |  max time  |%varavg| %total
---------------------------------------------------------------
Pair    | 0.4        | 0.4        | 0.4        |   0.0 | 80.00
Neighbor list builds = 12
Total wall time: 0:00:01
"""


@pytest.fixture
def read(tmp_path):
    def value(text, selector="E"):
        (tmp_path / "out").write_text(text)
        return read_fields([Field.parse(f"value=out:{selector}")], tmp_path, None)["value"]

    return value


TABLES = {
    "numbers touch": "n fx E fz\n1 1.00 -2.00 3.00\n2 1.50-102.50 3.50\n",
    "the only row's numbers touch": "n fx E fz\n2 1.50-102.50 3.50\n",
    "a neighbour overflows": "n fx E\n1 1.00 -2.00\n2******-102.50\n",
    "an earlier row is unreadable": "n a b E\n1 1 1 1\n2 ************ 3\n3 1 1 -102.5\n",
    "a remark": "# n V E\n0 5 -1\n1 5 -102.5\n# wall time 42.5\n",
    "a remark with commas": "n,E\n0,-1\n1,-102.5\n#elapsed,42.5\n",
    "a remark between rows": "n V E\n0 5 -1\n# restarted from disk\n1 5 -102.5\n",
    "a closing sentence": "n V E\n1 5 -102.5\nwall time 42.5\n",
    "a closing figure": "n E\n1 -102.5\nElapsed: 42.5\n",
    "Xyce": "Index TIME V(1) E\n0 0.0 1 2\n1 1e-3 1 -102.5\nEnd of Xyce(TM) Simulation\n",
    "ngspice's pages": "Index t E\n-----\n0\t0\t1\t\n\f\nIndex t E\n-----\n1\t1\t-102.5\t\n",
    "a second order": "n T E\n0 300 -10\nn E T\n1 -102.5 320\n",
    "a second order as a comment": "# n T E\n0 300 -10\n# n E T\n1 -102.5 320\n",
    "a second order with commas": "n,T,E\n0,300,-10\nn,E,T\n1,-102.5,320\n",
    "a second table with more columns": "n E\n0 -10\n\nn T E\n1 320 -102.5\n",
    "the first of two tables": "n,E\n0,-102.5\n\na,b,c\n1,2,3\n",
    "the first of two as wide": "n,E\n0,-102.5\n\na,b\n1,2\n",
    "the second of two": "a,b,c\n" + "1,2,3\n" * 300 + "n,E\n0,-102.5\n",
    "units": "t (s)  E (eV)\n0 -102.5\n",
    "a name that starts with a digit": "2theta E\n0 -102.5\nEnd of scan\n",
    "names in the first column": "case,state,E\na,ok,1\nb,ok,-102.5\n",
    "no last line end": "n,E\n0,1.25\n1,1.75\n2,-102.5",
    "tabs under a comment": "# Forces\n# Time \tE \tCl\n1 \t-102.5 \t3\n",
}


@pytest.mark.parametrize("form", TABLES)
def test_the_last_number_of_the_column_is_read(read, form):
    assert read(TABLES[form]) == -102.5


def test_a_log_of_two_runs(read):
    log = LAMMPS + "Step E Temp Press\n50 -4.5 1.5 9\n100 -7.5 0.5 9\nLoop time of 0.5 on 1 procs\n"
    assert (read(LAMMPS), read(LAMMPS, "min(Temp)"), read(log), read(log, "sum(Temp)")) == (-4.5, 1.5, -7.5, 6.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n a E z\n1 1.0 2.0 3.0\n2 1.51002.5 3.5\n", "line 3.*has 3 cells and its header has 4"),
        ("n a E z\n1 1.0 2.0 3.0\n2 ********** 3.5\n", "has 3 cells"),
        ("n E z\n1 2.0 3.0\n2 2.\n", "has 2 cells"),
        ("n,z,E\n1,2,3\n2,2\n", "has 2 cells"),
        ("n,z,E\n1,2,3\n2,2,", "breaks off"),
        ("n E\n1 2.500E-05\n2 2.41", "breaks off"),
        ("n E\n1 2.5\nElapsed 42.5\n", "may be a row or a remark"),
        ("case a E\nup 1 2.5\nDone in 42.5\n", "may be a row or a remark"),
        ("n E\n1 2.5\nx y\n7 8\n", "may be a remark or the header of another table"),
        ("n a E\n1 1 2.5\nE is converged\n7 8 9\n", "may be a remark or the header"),
        ('n E\n1 2.5\n"note\n2 3.5\n', "never closed"),
        ("n,E (eV)\n1,2\nn,E (J)\n1,3\n", "could each be 'E'"),
    ],
)
def test_a_row_that_cannot_be_told_fails_the_trial(read, text, cause):
    with pytest.raises(ProgramError, match=cause):
        read(text)


def test_an_overflow_is_not_passed_over(read):
    assert read("n a E z\n1 1.0 2.0 3.0\n2 1.5****** 3.5\n") == "******"
    with pytest.raises(ProgramError, match="line 3"):
        read("n a E\n1 1 1\n2 **********\n3 1 2\n", "max(E)")


@pytest.mark.parametrize("code", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_a_template_keeps_every_byte(tmp_path, code):
    start = "\ufeff" * (code == "utf-16-be")
    (tmp_path / "deck").write_bytes(f"{start}T = {{x}} °C\r\n".encode(code))
    template = Template.load("deck:out", tmp_path)
    template.write(tmp_path, template.text.replace("{x}", "1"))
    assert (tmp_path / "out").read_bytes() == f"{start}T = 1 °C\r\n".encode(code)


def test_a_counter_is_not_taken_for_the_reported_value(shell):
    with pytest.raises(ValueError, match="the first looks like the step"):
        shell("echo 1", pattern=[r"epoch (\d+) loss (\S+)"])
    with pytest.raises(ValueError, match="the first looks like the step"):
        reported_group(r"epoch (\d+) loss (\S+)")
    assert reported_group(r"epoch (?P<step>\d+) loss (\S+)") == 2
