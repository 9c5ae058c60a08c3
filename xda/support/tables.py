"""Tables for the terminal and the manual."""

from collections.abc import Iterable, Sequence


def markdown(lines: Iterable[Sequence[str]]) -> str:
    """A table that reads well as plain text too."""
    header, *rows = lines
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    table = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in table)
