"""What the names that NCHS and NBER give their files say about them."""

import re

from jaxapc.datasets.nchs.parts import Member

_KINDS = {"deaths": r"num", "linked": r"den", "fetal": r"fet", "natality": r"^nat"}
# As in VS13LINK.PSNUMPUB, LinkCO95PRDen.dat, linkco2012ps_num.csv, Nat2018PublicPS.txt and VS14FETL.DETAILPSPUB.
_TERRITORIES = r"ps_?(den|num)|\d(pr|vi|gu)_?(den|num)|(\d_?|public_?|detail)ps(pub|(?![a-z]))|terr(itor|(?![a-z]))"
_LAST_PERIOD_FILE = 2015  # later ones have the key that makes a cohort of them


def is_named_unlinked(member: Member) -> bool:
    return bool(re.search(r"unl|unm", member.name) and re.search(r"link|lkbc|^vs\d", member.name))


def is_named_territories(member: Member) -> bool:
    """Say whether a file's name, or that of its zip such as Nat2018ps.zip, marks it as one of the territories."""
    return bool(re.search(_TERRITORIES, member.name) or re.search(r"\dps\.", member.path.name.lower()))


def hinted_kind(member: Member) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, member.name)), None)


def _year(digits: str) -> int:
    year = int(digits)
    return year if year > 99 else year + (1900 if year >= 60 else 2000)


def named_year(member: Member) -> int | None:
    """Read the year in a name such as natl1975.csv or NATL75.PUB, or else in the name of the zip."""
    found = (
        re.search(r"(?<!\d)(19[6-9]\d|20[0-4]\d)(?!\d)", member.name)
        or re.search(r"^natl?([6-9]\d)(?!\d)", member.name)
        or re.search(r"(?<!\d)(19[6-9]\d)(?!\d)", member.path.name)
    )
    return _year(found[1]) if found else None


def is_named_period(member: Member) -> bool:
    found = re.search(r"linkpe(\d{4}|\d\d)", member.name) or re.search(r"vs(\d\d)link\.", member.name)
    return found is not None and _year(found[1]) <= _LAST_PERIOD_FILE
