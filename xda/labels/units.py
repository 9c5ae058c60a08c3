"""Converts between common units, and refuses to mix any others."""

import re
from collections import Counter

# Spellings, and how to reach the base unit: base = scale * value + offset.
_KNOWN = {
    "k kelvin kelvins degk degreek degreesk": ("K", 1.0, 0.0),
    "c degc degreec degreesc celsius degreecelsius degreescelsius centigrade": ("K", 1.0, 273.15),
    "f degf degreef degreesf fahrenheit degreesfahrenheit": ("K", 5 / 9, 459.67 * 5 / 9),
    "pa pascal pascals": ("Pa", 1.0, 0.0),
    "hpa mb mbar millibar millibars": ("Pa", 100.0, 0.0),
    "kpa": ("Pa", 1000.0, 0.0),
    "dbar": ("Pa", 1e4, 0.0),
    "m meter meters metre metres": ("m", 1.0, 0.0),
    "km kilometers kilometres": ("m", 1000.0, 0.0),
    "cm centimeters centimetres": ("m", 0.01, 0.0),
    "mm millimeters millimetres": ("m", 0.001, 0.0),
    "degree degrees deg degreenorth degreesnorth degreen degreesn degreeeast degreeseast degreee degreese": (
        "deg",
        1.0,
        0.0,
    ),
    "rad radian radians": ("deg", 57.29577951308232, 0.0),
}
_BY_SPELLING = {spelling: unit for spellings, unit in _KNOWN.items() for spelling in spellings.split()}


def _parse(units: str) -> tuple[object, float, float]:
    plain = re.sub(r"[\s_]", "", units.lower().replace("°", "deg").replace("℃", "degc"))
    if plain in _BY_SPELLING:
        return _BY_SPELLING[plain]
    # "m/s", "m s-1" and "m s**-1" are one unit.
    powers: Counter[str] = Counter()
    for divide, symbol, power in re.findall(r"(/?)\s*([^\s/*^.\d+-]+|\d[\d.e+-]*)(?:\*\*|\^)?([+-]?\d+)?", units):
        powers[symbol] += int(power or 1) * (-1 if divide else 1)
    return frozenset((symbol, power) for symbol, power in powers.items() if power and symbol != "1"), 1.0, 0.0


def convertible(first: object, second: object) -> bool:
    return bool(first and second) and _parse(str(first))[0] == _parse(str(second))[0]


def conversion(found: object, wanted: object, what: str) -> tuple[float, float]:
    """Scale and offset from `found` units to `wanted` ones. Nothing changes if either is not stated."""
    if not found or not wanted or found == wanted:
        return 1.0, 0.0
    if not convertible(found, wanted):
        raise ValueError(
            f"{what} has units {found!r}, but the state has {wanted!r}, and xda cannot convert between them. "
            "Convert one of them and set its units attribute, or pass operator= if it is another quantity."
        )
    (_, scale, offset), (_, target_scale, target_offset) = _parse(str(found)), _parse(str(wanted))
    return scale / target_scale, (offset - target_offset) / target_scale
