#!/usr/bin/env bash
# The README's two jobs, with an installed carpm, in an empty folder. Usage: jobs.sh VENV
set -euo pipefail
PATH="$1/bin:$PATH"
cd "$(mktemp -d -p "$1")"

carpm compare south "HR80 ~ RD80 + PS80 + MA80 + DV80 + UE80" --seed 1 | tee regression.txt | tail -n 8
grep -q '^icar .* -4383\.3 ' regression.txt
tail -n 1 regression.txt | grep -q '^The data .*prefer icar'

python - <<'PYTHON'
import carpm

counties = carpm.datasets.load("nc_sids").reset_index(names="GEOID")
counties[["GEOID", "NAME", "geometry"]].to_file("counties.shp")
table = counties.rename(columns={"GEOID": "County Code", "SID74": "Deaths", "BIR74": "Population"})
table[["County Code", "Deaths", "Population"]].sample(frac=1, random_state=0).to_csv("deaths.csv", index=False)
PYTHON
carpm fit deaths.csv "Deaths ~ 1" --model glmm --exposure Population --map counties.shp --out results | tail -n 3
grep -q 'The counts add up to 667' results/report.html
grep -q 'Mecklenburg' results/report.html
test -s results/map.png
