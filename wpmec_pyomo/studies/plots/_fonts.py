"""Fonts: one that has the letters of a name, and none of Type 3, which journals refuse."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

logger = logging.getLogger("wpmec_pyomo")


def embed_truetype(axes: Any) -> None:
    """Matplotlib picks the type when saving, so this figure's `savefig` alone is changed."""
    figure = axes.figure.figure
    if "savefig" not in vars(figure):
        figure.savefig = partial(_savefig, figure)


def _savefig(figure: Any, fname: Any, *arguments: Any, **keywords: Any) -> None:
    import matplotlib
    from matplotlib.backends.backend_pdf import PdfPages

    # PdfPages embeds its fonts later, and they must be of the type that its pages were drawn for.
    types: Any = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
    with matplotlib.rc_context(types):
        type(figure).savefig(figure, fname, *arguments, **keywords)


def legible(
    axes: Any, names: Sequence[str], stand_ins: Sequence[str] | None = None
) -> tuple[list[str], list[str]]:
    """Texts to draw for the names, and their font families. A figure warns once of stand-ins."""
    import matplotlib

    usual = tuple(matplotlib.rcParams["font.family"])
    letters = frozenset(letter for name in names for letter in name if not letter.isascii())
    families, lacking = _families(usual, letters)
    unshown = [name for name in names if lacking & set(name)]
    if unshown and not vars(figure := axes.figure.figure).get("_wpmec_warned"):
        figure._wpmec_warned = True
        logger.warning(
            "No installed font has the letters of %r, so the plot does without them. "
            "Install one that has, such as Noto Sans CJK.",
            unshown[0],
        )
    stand_ins = stand_ins or [name.encode("ascii", "backslashreplace").decode() for name in names]
    pairs = zip(names, stand_ins, strict=True)
    return [other if name in unshown else name for name, other in pairs], list(families)


@cache
def _families(
    usual: tuple[str, ...], letters: frozenset[str]
) -> tuple[tuple[str, ...], frozenset[str]]:
    """The usual families, then others for the letters that those lack; and the letters left."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    def lacking(path: str) -> frozenset[str]:
        font = get_font(path)
        return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))

    for family in usual if letters else ():
        letters = lacking(findfont(FontProperties(family=[family])))
    for font in _installed_fonts() if letters else ():
        with suppress(OSError, RuntimeError):  # Matplotlib may list a font that has gone.
            if (left := lacking(font.fname)) != letters:
                usual, letters = (*usual, font.name), left
        if not letters:
            break
    return usual, letters


def _installed_fonts() -> list[Any]:
    """Regular and sans-serif ones first. Matplotlib's own list may be older than a font."""
    from matplotlib import get_data_path
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(OSError, RuntimeError, NotImplementedError):
            fontManager.addfont(path)
    fonts = (f for f in fontManager.ttflist if not f.fname.startswith(get_data_path()))
    # A last-resort font has a box for every letter.
    real = (f for f in fonts if "lastresort" not in f.name.lower().replace(" ", ""))
    return sorted(real, key=lambda f: (f.weight != 400, "Sans" not in f.name, f.name))
