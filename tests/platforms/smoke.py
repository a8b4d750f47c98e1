"""Run the demo and one of each command, each in a new process: `python -m tests.platforms.smoke`.

It needs only what jaxapc itself installs, so it serves for another Python, the lowest versions, and Windows.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import zipfile
from ctypes.util import find_library
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COUNTS = shlex.quote(str(ROOT / "jaxapc" / "demo" / "tables" / "infant_mortality_2000_2013.csv"))
BIRTHS = "births.parquet --event died"
STUDY = 'source = "births.parquet"\nevent = "died"\n[[analysis]]\nname = "by-race"\ncommand = "rates"\nby = "race"\n'

# Each command, with text that it must print.
RUNS = [
    ("demo", "All 56 cells equal the published tables"),
    (
        f"apc {COUNTS} --event deaths --exposure births --age mother_age --period year --method spline "
        "--dispersion pearson --out trends",
        "6.73 per 1,000",
    ),
    ("simulate --rows 200000 --out births.parquet", "200,000"),
    ("inspect births.parquet", "mother_age"),
    ("convert ages.csv --table --format arrow --out fast", "ages.arrow"),
    ("aggregate fast/ages.arrow --by age --event died --format csv", "≥35,1,2"),
    ("aggregate counts.xlsx --by sex --event deaths --exposure births --format csv", "M,8,200"),
    ("aggregate counts.dta --by sex --event deaths --exposure births --format csv", "M,8,200"),
    ("aggregate counts.rds --by sex --event deaths --exposure births --format csv", "M,8,200"),
    ("aggregate dates.parquet --by born:2001 --format csv", "2001+,1"),
    (f"rates {BIRTHS} --by race", "200,000 counted"),
    (f"regress {BIRTHS} --family logistic --adjust race --linear birth_weight", "birth_weight"),
    (f"hazard {BIRTHS} --time age_at_death_hours", "hazard"),
    (f"decompose {BIRTHS} --between race=black,white --adjust education", "omposition"),
    (f"cdd {BIRTHS} --bootstrap 0", "primary"),
    ("run study.toml --out study --no-figures", "200,000 records read"),
    ("run study.toml --out study --no-figures", "All the counts had been kept"),
]


def write_workbook(path, rows):
    """The least that an .xlsx file holds, since no library that writes one is installed with jaxapc."""
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = '<Relationships><Relationship Id="a" Type="{}/{}" Target="{}"/></Relationships>'

    def cell(value):
        return f'<c t="inlineStr"><is><t>{value}</t></is></c>' if isinstance(value, str) else f"<c><v>{value}</v></c>"

    cells = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("_rels/.rels", links.format(kinds, "officeDocument", "xl/workbook.xml"))
        book.writestr("xl/_rels/workbook.xml.rels", links.format(kinds, "worksheet", "worksheets/sheet1.xml"))
        book.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{kinds}"><sheets><sheet name="A" r:id="a"/></sheets></workbook>'
        )
        book.writestr("xl/worksheets/sheet1.xml", f"<worksheet><sheetData>{cells}</sheetData></worksheet>")


def write_inputs(folder):
    import pandas as pd
    import pyarrow as pa
    import pyarrow.parquet as pq
    import rdata

    header, rows = ["sex", "deaths", "births"], [["F", 5, 190], ["M", 8, 200]]
    write_workbook(folder / "counts.xlsx", [header, *rows])
    counts = pd.DataFrame(rows, columns=header).astype({"sex": object})
    counts.to_stata(folder / "counts.dta", write_index=False)
    rdata.write_rds(folder / "counts.rds", counts)
    born = pa.array([0, 10**9], pa.timestamp("s", "America/New_York"))
    pq.write_table(pa.table({"born": born}), folder / "dates.parquet")
    (folder / "ages.csv").write_text("age,died\n<35,0\n≥35,1\n≥35,0\n", encoding="utf-8")
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")


def main():
    print(f"Python {sys.version.split()[0]} on {sys.platform}", flush=True)
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        for line, wanted in RUNS:
            if "dates.parquet" in line and sys.platform == "win32" and not find_library("icu"):
                print("skipped", line, "(time zones need Windows's icu.dll, which Wine lacks)", flush=True)
                continue
            words = [sys.executable, "-m", "jaxapc", *shlex.split(line)]
            done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, stdin=subprocess.DEVNULL)
            passed = done.returncode == 0 and wanted.encode() in done.stdout and b"Traceback" not in done.stderr
            print("ok    " if passed else "FAILED", line[:100], flush=True)
            if not passed:
                failures += 1
                print(f"Wanted {wanted!a}, and it ended with {done.returncode}:", flush=True)
                sys.stdout.buffer.write(done.stdout + done.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
