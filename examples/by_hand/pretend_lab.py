"""Stands in for the bench: fills in the results on a workbook's newest sheet."""

import math
import random
import sys

import openpyxl

book = openpyxl.load_workbook(sys.argv[1])
header, *rows = book.active.iter_rows()
for row in rows:
    cell = {heading.value: cell for heading, cell in zip(header, row, strict=True)}
    resin, hardener, filler, temp = (cell[name].value for name in ("resin", "hardener", "filler", "temp"))
    cured = math.exp(-((hardener / resin - 0.4) ** 2) / 0.2 - ((temp - 70) / 60) ** 2)
    scatter = random.Random(cell["id"].value).gauss(0, 0.3)
    cell["Strength (MPa)"].value = round(32 * cured * (1 - (filler / 70) ** 2) + scatter, 1)
    cell["Cost"].value = round((9 * resin + 14 * hardener + filler) / 100, 2)
book.save(sys.argv[1])
