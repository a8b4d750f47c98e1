"""Write NCHS records byte by byte. The positions and codes here are typed in apart from the reader's tables."""

import struct
import zipfile
import zlib
from types import SimpleNamespace

import inflate64
import numpy as np
import pyppmd


def birth(**changes):
    plain = {"age": 30, "race": "white", "sex": "male", "grams": 3400, "weeks": 39, "apgar": 9, "resident": 1}
    unset = {"hours": None, "cause": "sids", "weight": 1, "number": None, "early": False}
    return SimpleNamespace(**plain | unset | changes)


def births(count, seed=0, deaths=0.2):
    rng = np.random.default_rng(seed)
    return [
        birth(
            age=int(rng.integers(15, 45)),
            race=str(rng.choice(["white", "black", "hispanic"])),
            sex=str(rng.choice(["male", "female"])),
            grams=int(rng.integers(500, 5000)),
            weeks=int(rng.integers(24, 43)),
            apgar=int(rng.integers(0, 11)),
            hours=float(rng.choice([0.5, 12.5, 36, 156, 660])) if rng.random() < deaths else None,
            cause=str(rng.choice(list(ICD))),
            number=i + 1,
        )
        for i in range(count)
    ]


ICD = {
    "congenital": ("7469", "Q249"),
    "rds": ("769", "P220"),
    "sids": ("7980", "R95"),
    "short_gestation": ("7650", "P072"),
    "maternal": ("7611", "P011"),
    "other": ("7981", "P021"),
}


def line(length, fields):
    """`fields` maps a first byte, counted from 1, to its text."""
    record = bytearray(b" " * length)
    for start, text in fields.items():
        record[start - 1 : start - 1 + len(str(text))] = str(text).encode()
    assert len(record) == length
    return bytes(record)


def _parts(b, year):
    days = None if b.hours is None else int(b.hours // 24)
    return SimpleNamespace(
        age=f"{b.age - 13 if year == 2003 else b.age:02}",
        sex={"male": "1M", "female": "2F"}[b.sex][year >= 2003],
        grams=f"{b.grams:04}",
        weeks=f"{b.weeks:02}",
        apgar=f"{b.apgar:02}",
        race={"black": 2}.get(b.race, 1),
        origin="01" if b.race == "hispanic" else "00",
        both={"white": (6, 1), "black": (7, 2), "hispanic": (1, 7)}[b.race][year >= 2014],
        died=days is not None,
        days=f"{days or 0:03}",
        recode5=None if days is None else 1 + sum(b.hours >= edge for edge in (1, 24, 168, 672)),
        icd=ICD[b.cause][year >= 1999],
    )


def _from_2003(b, p, year):
    common = {15: year, 89: p.age, 138: b.resident, 143: p.race, 149: p.both, 153: 1, 212: 2, 217: 2}
    revised = year >= 2009 or b.age % 2  # two certificates were in use, each with fields of its own
    common |= {155: 3, 245: "02", 294: "N"} if revised else {156: 12, 256: "02", 290: 2}
    return common | {415: p.apgar, 423: 1, 436: p.sex, 451: p.weeks}


def _from_2014(b, p, year):
    common = {9: year, 75: p.age, 104: b.resident, 107: p.race, 117: p.both, 120: 1, 124: 3, 179: 2, 182: 2, 224: "02"}
    return common | {262: "000", 269: "N", 444: p.apgar, 454: 1, 475: p.sex, 490: p.weeks, 537: "N" * 6, 549: "N" * 6}


def linked(b, year, numerator=False):
    p = _parts(b, year)

    def death(days, recode, cause):
        return {days: p.days, recode: p.recode5, cause: p.icd} if p.died else {}

    if year < 1989:
        fields = {1: 1 + (b.number or 0) % 2 if p.died else 3, 2: year, 11: b.resident, 38: p.sex, 39: p.weeks}
        fields |= {43: p.grams, 50: 1, 53: p.apgar, 55: p.origin, 57: p.race, 58: p.age, 62: 12, 65: 1, 78: "02"}
        fields |= {83: "02", 86: "02", 91: b.weight if year < 1985 else p.race}
        return line(500, fields | {223: p.recode5, 224: p.days[1:], 231: p.icd}) if numerator else line(91, fields)
    if year < 2003:
        fields = {7: year, 11: b.resident, 30: p.age, 34: p.both, 36: f"{p.race:02}", 39: 12, 43: 1, 47: "020202"}
        fields |= {90: p.apgar, 118: 2, 122: 2, 156: 2, 165: "2" * 22}
        if year < 1995:
            fields |= {1: 1 + (b.number or 0) % 2 if p.died else 3, 73: p.weeks, 78: p.sex, 79: p.grams, 87: 1}
            return line(535 if numerator else 225, fields | death(213, 216, 219))
        fields |= {1: 1 if p.died else 2, 74: p.weeks, 79: p.sex, 81: p.grams, 89: 1}
        return line(535 if numerator else 230, fields | death(211, 214, 216) | {223: f"{1 + 0.02 * p.died:.6f}"})
    if year < 2014:
        at = 751 if year == 2003 else 868
        fields = _from_2003(b, p, year) | {467: p.grams, at: 1 if p.died else 2, at + 25: "1.000000"}
        return line(at + 32, fields | death(at + 4, at + 7, at + 16))
    fields = _from_2014(b, p, year) | {512: p.grams, 1346: 1 if p.died else " "}
    if year >= 2016 and p.died:
        fields |= {365: f"{b.number:07}", 372: getattr(b, "death_year", year)}
    if year >= 2016 and not numerator:
        return line(1346, fields)
    return line(1743 if numerator else 1384, fields | death(1356, 1359, 1368) | {1377: "1.000000"})


def natality(b, year):
    p = _parts(b, year)
    if year < 1989:
        fields = {1: year % 10, 12: b.resident, 35: p.sex, 38: p.race, 41: p.age, 58: "02", 61: "02", 73: p.grams}
        return line(213 if year == 1981 else 215, fields | {81: 1, 93: p.weeks, 98: 12, 107: 1, 109: 2, 208: b.weight})
    if year < 2003:
        fields = {1: year, 6: b.resident, 70: p.age, 78: p.both, 80: f"{p.race:02}", 83: 12, 87: 1, 100: "02202202"}
        return line(350, fields | {183: p.weeks, 189: p.sex, 193: p.grams, 201: 1, 205: p.apgar})
    if year < 2014:
        return line(1350 if year == 2003 else 1500 if year < 2006 else 775, _from_2003(b, p, year) | {463: p.grams})
    return line(1345, _from_2014(b, p, year) | {504: p.grams})


def fetal(b, year):
    p, flag = _parts(b, year), 1 if b.early else 2
    if year < 1989:
        fields = {1: year % 100, 10: flag, 12: b.resident, 58: "02", 64: p.sex, 68: 1, 69: p.grams, 76: p.weeks}
        return line(200, fields | {81: p.age, 86: p.race, 87: 1, 88: 12, 101: "02", 104: "01", 119: 0})
    if year < 2003:
        fields = {1: year, 5: flag, 7: b.resident, 71: p.age, 77: p.both, 79: f"{p.race:02}", 82: 12, 86: 1, 109: "02"}
        return line(360, fields | {113: "02", 197: p.weeks, 203: p.sex, 207: p.grams, 215: 1})
    if year == 2003:
        return line(1350, _from_2003(b, p, year) | {9: flag, 415: "  ", 463: p.grams})
    fields = {10: flag, 11: year, 86: p.age, 131: b.resident, 134: p.race, 144: p.both, 145: 3, 202: "02", 301: 1}
    return line(2651, fields | {316: p.sex, 331: p.weeks, 349: p.grams})


def text(lines, end=b"\r\n"):
    return b"".join(each + end for each in lines)


def written(folder, lines, name="records.dat"):
    (folder / name).write_bytes(text(lines))
    return folder / name


def changed(record, start, new):
    return record[: start - 1] + new.encode() + record[start - 1 + len(new) :]


def write_zip(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def write_rare_zip(path, name, content, method):
    """One member in Deflate64 or PPMd, which zipfile cannot write."""
    if method == "deflate64":
        packer = inflate64.Deflater()
        code, packed = 9, packer.deflate(content) + packer.flush()
    else:
        packer = pyppmd.Ppmd8Encoder(6, 16 << 20)
        code, packed = 98, struct.pack("<H", 5 | 15 << 4) + packer.encode(content) + packer.flush(True)
    about = struct.pack("<5H3I2H", 63, 0, code, 0, 33, zlib.crc32(content), len(packed), len(content), len(name), 0)
    body = b"PK\3\4" + about + name.encode() + packed
    directory = b"PK\1\2\x3f\0" + about + bytes(14) + name.encode()
    path.write_bytes(body + directory + b"PK\5\6" + struct.pack("<4H2IH", 0, 0, 1, 1, len(directory), len(body), 0))
    return path


def cohort_zip(folder, year, people):
    """The zip of one birth cohort, as NCHS ships it."""
    dead = [b for b in people if b.hours is not None]
    for i, b in enumerate(dead):
        b.death_year = year + (i % 4 == 0)
    denominator = text(linked(b, year) for b in people)
    if year < 2016:
        members = {f"LinkCO{year % 100:02}USden.dat": denominator}
        if year < 2003:
            members[f"LinkCO{year % 100:02}USnum.dat"] = text(linked(b, year, True) for b in dead)
        return write_zip(folder / f"LinkCO{year % 100:02}US.zip", members)
    # Each numerator also holds the deaths of another cohort, under the same numbers.
    others = {
        year: linked(birth(hours=660, number=9_000_000, death_year=year), year - 1, True),
        year + 1: linked(birth(hours=660, number=dead[1].number, death_year=year + 1), year + 1, True),
    }
    members = {f"VS{year}LINK.Public.USDENPUB": denominator}
    members[f"VS{year + 1}LINK.Public.USDENPUB"] = text(linked(b, year + 1) for b in births(30, deaths=0))
    for when, other in others.items():
        own = [linked(b, year, True) for b in dead if b.death_year == when]
        members[f"VS{when}LINK.Public.USNUMPUB"] = text([*own, other])
    return write_zip(folder / f"{year + 1}PE{year}CO.zip", members)
