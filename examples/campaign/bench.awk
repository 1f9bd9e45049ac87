# Stands in for the bench: fills in yield and pH on a sheet.
BEGIN { FS = OFS = "," }
{ sub(/\r$/, "") }
NR == FNR { cone[$1] = $2; donor[$1] = $3; next }
FNR == 1 { for (k = 1; k <= NF; k++) at[$k] = k; print; next }
{
    name = $at["ligand"]; base = $at["base"]; temp = $at["temp"]
    misfit = ((cone[name] - 150 - 10 * bulk) / 40) ^ 2 + ((temp - 70 - 5 * bulk) / 50) ^ 2
    $at["yield"] = sprintf("%.1f", (70 + 4 * donor[name]) * exp(-misfit - (base - 2) ^ 2 / 8))
    $at["pH"] = sprintf("%.2f", 4.5 + 1.6 * base - temp / 100 + 0.2 * bulk)
    print
}
