"""The words and codes by which files say "unknown" and "all of these together"."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

UNKNOWN = (
    r"(?i)^\s*((age |year )?(unk|unknown|missing|unspecified|ns|nan|not (stated|reported|known|available|applicable"
    r"|specified|recorded))( or not stated| age)?|don.?t know|dk|refused|suppressed|y_unk|ignorad[oa]|no consta"
    r"|no especificad[oa]|desconocid[oa]|inconnue?|unbekannt|onbekend|okänd|uppgift saknas"
    r"|(0000|9999)[-/.](00|99)[-/.](00|99)|(00|99)[-/.](00|99)[-/.](0000|9999)"
    r"|\[[cxz]\]|\.{2,3}|…|:|\*+|\?)\s*$"
)
_TOTAL = re.compile(
    r"((grand|sub) ?-?)?(totals?|totalt|totale|totaal|totalen)\b.*|.*\b(total|totalt):?|_t|tot|overall|all"
    r"|all (?!other|remaining).+|both( sexes| genders)?|persons|ambos( los)? sexos|tod[oa]s\b.*|insgesamt|gesamt"
    r"|zusammen|ensemble|i alt|samtliga|båda könen|yhteensä|razem|ogółem|global|world|age.standardi[sz]ed"
)
R_MISSING_INTEGER = -(2**31)  # R's NA, to a program that takes its integers as plain ones
ENDS = 12  # so many distinct values from each end of a column show whether its codes stand apart
_NINES = re.compile(r"9+(\.9+)?")
_NEAR_NINES = re.compile(r"9+\.?9*[4-8]|88+|77+|66+")
_NEGATIVE = re.compile(r"-([1-9]|9+[7-9]|88+|77+)")


def tidy(label: str) -> str:
    """Make labels that look the same equal: trimmed, with accents composed and no-break spaces plain."""
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u202f]", " ", label)).strip() or label


def tidied(text: pa.Array) -> pa.Array:
    """Apply `tidy` to an array. It is the same array if nothing changes."""
    odd = pc.match_substring_regex(text, r"^\s|\s$|[^\x00-\x7f]").fill_null(False)
    before = text.filter(odd).to_pylist()
    after = list(map(tidy, before))
    return text if after == before else pc.replace_with_mask(text, odd, pa.array(after, text.type))


def folded(label: str) -> str:
    """Return a text that is equal for labels that differ only in case, accents or spacing."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return " ".join(bare.casefold().split())


def means_unknown(label: str) -> bool:
    return re.match(UNKNOWN, label) is not None


def means_total(label: str, beside: Collection[str | None] = ()) -> bool:
    if label == "T":  # Eurostat's, for both sexes
        return "F" in beside and "M" in beside
    return _TOTAL.fullmatch(tidy(label).casefold()) is not None


def looks_like_code(number: float) -> bool:
    """Say whether a number is one such as 99, 9998, 99.9 or -9."""
    text = f"{number:.7g}"  # as many digits as a float32 has
    return number == R_MISSING_INTEGER or any(pattern.fullmatch(text) for pattern in (_NINES, _NEAR_NINES, _NEGATIVE))


def unknown_codes(ordered: Sequence[float]) -> list[float]:
    """Find the codes that stand apart among a column's distinct values, or among its lowest and highest."""
    real = list(ordered)
    low: list[float] = []
    high: list[float] = []
    while len(real) > 1 and real[0] < 0 and looks_like_code(real[0]):
        low.append(real.pop(0))
    while len(real) > 1 and real[-1] > 0 and looks_like_code(real[-1]):
        high.insert(0, real.pop())
    while high:
        gap = 0.1 if _NINES.fullmatch(f"{high[0]:.7g}") else 0.5
        if high[0] - real[-1] > max(2, gap * abs(real[-1])):
            break
        real.append(high.pop(0))
    # Negative numbers that run on without a gap, as in -3, -2, -1, 0, are a scale.
    is_scale = len(low) > 1 and low == list(range(-len(low), 0))
    return high if real and (real[0] < 0 or is_scale) else [*low, *high]
