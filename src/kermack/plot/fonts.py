"""Names in scripts that Matplotlib's own font lacks, such as Chinese."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from kermack._errors import collecting, warn

P = ParamSpec("P")


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that was removed, or that cannot be scaled
        return frozenset()


def _in_usual_font(character: str) -> bool:
    return character.isascii() or ord(character) in _characters(font_manager.findfont(font_manager.FontProperties()))


def _family_with(character: str) -> str | None:
    """An installed family that has the character. Matplotlib's "Last Resort" has them all, as boxes."""
    for font in font_manager.fontManager.ttflist:
        if not font.name.startswith(("Last Resort", ".")) and ord(character) in _characters(font.fname):
            return font.name
    return None


def drawable(text: str) -> str:
    """With a character that no installed font has written as its code."""
    lacking = {c for c in set(text) if not _in_usual_font(c) and _family_with(c) is None}
    if lacking:
        warn(
            "no installed font has all the characters of the names, so the figure shows their codes, such as <4E2D>. "
            "Install a font that has them (Noto has most scripts), and delete Matplotlib's cache of fonts, in "
            "matplotlib.get_cachedir()"
        )
    return "".join(f"<{ord(c):04X}>" if c in lacking else c for c in text)


def add_fonts(text: Text) -> None:
    """Let the text fall back on the fonts that its characters need."""
    needed = {_family_with(c) for c in set(text.get_text()) if not _in_usual_font(c)}
    if families := sorted(filter(None, needed - set(text.get_fontfamily()))):
        text.set_fontfamily([*text.get_fontfamily(), *families])


def with_fonts(draw: Callable[P, Axes]) -> Callable[P, Axes]:
    """`draw`, with fonts for all of its figure's names, or else one warning."""

    @wraps(draw)
    def drawn(*args: P.args, **kwargs: P.kwargs) -> Axes:
        with collecting() as messages:
            ax = draw(*args, **kwargs)
        for text in ax.figure.findobj(Text):
            add_fonts(text)
        for message in messages:
            warn(message)
        return ax

    return drawn
