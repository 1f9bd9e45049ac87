"""Stands in for the bench: fills in the yields of a sheet."""

import csv
import math
import sys

with open(sys.argv[1], newline="") as file:
    rows = list(csv.DictReader(file))
for row in rows:
    heat, wait = (float(row["temp"]) - 85) / 40, math.log(int(row["minutes"]) / 40) / 2
    peak = {"Pd": 92, "Ni": 74, "Cu": 55}[row["catalyst"]]
    row["value"] = round(peak * math.exp(-(heat**2) - wait**2), 1)
with open(sys.argv[1], "w", newline="") as file:
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
