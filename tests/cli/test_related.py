"""`--related`, from stores and from tables."""

import os
from pathlib import Path

import lipray

LAB = "--param t=0:100 --param base=DBU,TEA,KOH --maximize --budget 8 --seed 1"


def harvest(x):
    return 90 - (x["t"] - 80) ** 2 / 100 - 30 * (x["base"] != "KOH")


def first_row(cli, store):
    header, row = cli(f"ask {store}").out.splitlines()[:2]
    cells = dict(zip(header.split(","), row.split(","), strict=True))
    return {"t": float(cells["t"]), "base": cells["base"]}


def test_a_table_of_last_year_guides_a_campaign_after_it_is_gone(cli):
    rows = [{"t": t, "base": base} for t in (-20, 10, 40, 75, 110) for base in ("DBU", "TEA", "KOH")]
    Path("2025.csv").write_text("t,base,value\n" + "".join(f"{x['t']},{x['base']},{harvest(x) / 2}\n" for x in rows))
    cli(f"init lab.db {LAB} --related 2025.csv")
    os.remove("2025.csv")
    cli("init lab.db --budget 9 --related 2025.csv")
    assert harvest(first_row(cli, "lab.db")) > 88
    assert "Trust in the related studies (estimated): 2025.csv " in cli("show lab.db").out
    cli("report lab.db -o lab.html")
    assert "Trust in the related studies (estimated): 2025.csv " in Path("lab.html").read_text()
    assert "--related ''" in cli("init lab.db --method random", code=2).err
    cli("init lab.db --method random --related ''")
    assert cli("show lab.db --json").json["related"] == {}


def test_a_toml_file_names_stores_from_its_own_folder_and_resume_needs_none(cli):
    Path("job").mkdir()
    lipray.minimize(lambda x: abs(x["x"] - 0.9), {"x": (0, 1)}, budget=12, method="random", seed=1, store="job/old.db")
    Path("job/model.py").write_text("def loss(x):\n    return 7 + (x['x'] - 0.88) ** 2\n")
    Path("job/study.toml").write_text('objective = "model:loss"\nrelated = "old.db"\nbudget = 2\n[params]\nx = "0:1"')
    assert abs(cli("run job/study.toml --store new.db --json").json["trials"][0]["x"]["x"] - 0.9) < 0.1
    os.remove("job/old.db")
    assert cli("resume new.db --budget 8 --json").json["related"]["old.db"] > 0.8
    os.rename("new.db", "job/first.db")
    cli("run job/study.toml --store new.db --related ''")
    assert list(cli("resume new.db --related job/first.db --json").json["related"]) == ["first.db"]
    assert "gone.db" in cli("run job/study.toml --related gone.db", code=2).err
