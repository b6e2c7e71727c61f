"""Text in figures: its width on the page, its lines, and the fonts that have its letters."""

import functools
import math
from collections.abc import Iterator

import matplotlib
from matplotlib import font_manager
from matplotlib.cbook import is_math_text
from matplotlib.textpath import text_to_path

from pipeline.report.notation import Word, words_of

POINTS = 7
"""The size of ticks, titles and legends. The titles of axes are one larger."""
LINE_INCHES = 0.135
SLACK = 1.06
"""Text is drawn up to this much wider than it measures, as each letter is fitted to whole pixels."""
_MAIN_FONT = "DejaVu Sans"
"""Matplotlib brings it along."""


def for_figure(text: str, inches: float = math.inf, points: float = POINTS) -> str:
    """Return a label as matplotlib's mathtext, in lines of at most that width."""
    lines: list[list[str]] = [[]]
    used = 0.0
    space = inches_of("x x", points) - inches_of("xx", points)
    for source in _sources(text, inches, points):
        width = inches_of(source, points)
        if lines[-1] and used + width > inches:
            lines.append([])
            used = 0
        lines[-1].append(source)
        used += width + space
    return "\n".join(" ".join(line) for line in lines)


def lines_in(*sources: str) -> int:
    """Return the most lines that any of these has."""
    return max((source.count("\n") + 1 for source in sources if source), default=0)


def inches_of(source: str, points: float = POINTS) -> float:
    """Return the width of the widest line of mathtext."""
    families = tuple(matplotlib.rcParams["font.family"])
    return max(_line_inches(line, families) for line in source.split("\n")) * points


@functools.lru_cache(maxsize=4096)
def _line_inches(line: str, families: tuple[str, ...]) -> float:
    """Return the width for a size of one point."""
    font = font_manager.FontProperties(family=list(families), size=1)
    is_maths = is_math_text(line)
    plain = line if is_maths else line.replace(r"\$", "$")
    return SLACK * text_to_path.get_text_width_height_descent(plain, font, is_maths)[0] / 72


def _sources(text: str, inches: float, points: float) -> Iterator[str]:
    """Yield the words. Mathtext knows one font, so a label that needs another stays plain. A long word is parted."""
    needs_other_font = any(_font_with(letter) not in (_MAIN_FONT, None) for letter in text)
    for word in map(Word, text.split()) if needs_other_font else words_of(text):
        if word.is_maths:
            yield f"${word.content}${word.punctuation}"
            continue
        letters = [_as_drawn(letter) for letter in word.content + word.punctuation]
        piece = ""
        is_too_long = inches_of("".join(letters), points) > inches
        for letter in letters:
            if is_too_long and piece and inches_of(piece + letter, points) > inches:
                yield piece
                piece = ""
            piece += letter
        yield piece


def _as_drawn(letter: str) -> str:
    if letter == "$":
        return r"\$"
    return letter if _font_with(letter) else f"[U+{ord(letter):04X}]"


def fonts_for(text: str) -> list[str]:
    """Return the reader's own font families, and then the installed ones that have the other letters of `text`."""
    needed = sorted({font for letter in set(text) if (font := _font_with(letter))})
    return list(dict.fromkeys([*matplotlib.rcParams["font.family"], *needed]))


def lacks_font(text: str) -> bool:
    """Return whether no installed font has some letter of `text`, which is then drawn as its code."""
    return not all(map(_font_with, set(text)))


@functools.cache
def _font_with(letter: str) -> str | None:
    if letter.isspace():
        return _MAIN_FONT
    upright = (font for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400))
    for font in sorted(upright, key=lambda font: (font.name != _MAIN_FONT, font.name)):
        # "Last Resort" has a box for every letter.
        if "Last Resort" not in font.name and font_manager.get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return None
