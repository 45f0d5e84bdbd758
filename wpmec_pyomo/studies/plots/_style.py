"""What all plots share: line styles, legends and fonts.

Each colour of the Okabe–Ito palette is paired with a marker and a dash, for greyscale print.
"""

import colorsys
import hashlib
import logging
import textwrap
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000",
)  # fmt: skip
_SCHEME_COLOURS = {
    "joint": BLUE,
    "equal-time": VERMILION,
    "local-only": GREEN,
    "binary": BLACK,
    "offload-only": PURPLE,
    "isotropic": ORANGE,
    "user-beam": SKY,
    "paired": "#882255",
}
_MARKERS = "os^DvPX<>"
_FURTHER_MARKERS = "*>dx+"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2)))
_MAX_ENTRIES_INSIDE = 3
logger = logging.getLogger("wpmec_pyomo")


class Look(NamedTuple):
    colour: str
    marker: str
    dash: int


def looks_of(names: Collection[str]) -> dict[str, Look]:
    """The look of each scheme and policy. Its colour depends on its name alone.

    A name outside the table takes its look from a hash. Two such colours may be close, so a marker
    that is taken gives way to the next.
    """
    from matplotlib.colors import to_hex

    table = enumerate(_SCHEME_COLOURS.items())
    looks = {name: Look(colour, _MARKERS[n], n) for n, (name, colour) in table}
    free: list[str] = []
    for name in sorted(set(names) - set(looks)):
        hue, shade, marker, dash = hashlib.sha256(name.encode()).digest()[:4]
        colour = to_hex(colorsys.hls_to_rgb(hue / 256, 0.3 + 0.15 * shade / 256, 0.7))
        free = free or list(_FURTHER_MARKERS)
        chosen = next(m for m in (2 * _FURTHER_MARKERS)[marker % 5 :] if m in free)
        free.remove(chosen)
        # Never the joint design's solid line, which in grey would look the same.
        looks[name] = Look(colour, chosen, 1 + dash % (len(_DASHES) - 1))
    return looks


def line_style(look: Look | int, variant: int = 0, dash: int | None = None) -> dict[str, Any]:
    """A number picks a look from the palette, and `variant` picks the marker's filling."""
    if not isinstance(look, Look):
        look = Look(COLOURS[look % len(COLOURS)], _MARKERS[look % len(_MARKERS)], look)
    colour = look.colour
    return {
        "color": colour,
        "marker": look.marker,
        "linestyle": _DASHES[(look.dash + variant if dash is None else dash) % len(_DASHES)],
        "markersize": 7 if look.marker == "*" else 4.5,
        "markerfacecolor": colour if variant % 3 else "white",
        "markerfacecoloralt": "white",
        "fillstyle": "left" if variant % 3 == 2 else "full",
        "linewidth": 1.3,
    }


def tint(colour: str) -> tuple[float, ...]:
    """A pale, opaque shade, since EPS has no transparency."""
    from matplotlib.colors import to_rgb

    return tuple(0.8 + 0.2 * part for part in to_rgb(colour))


def prepare_axes(ax: Any) -> Any:
    """The given axes, or those of a new pyplot figure, with a grid and TrueType fonts."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    _embed_truetype(ax)
    return ax


def next_variant(axes: Any, count: int = 1) -> int:
    """Reserve `count` style variants, so that a later plot on these axes looks different."""
    first = vars(axes).get("_wpmec_variants", 0) if axes.lines else 0
    axes._wpmec_variants = first + count
    return first


def unused_label(axes: Any, label: str) -> str:
    """The label, numbered if a line on these axes has it already."""
    taken = {line.get_label() for line in axes.lines}
    label = f" {label}" if label.startswith("_") else label  # Or a legend would leave it out.
    numbered = (f"{label} ({n})" if n > 1 else label for n in range(1, len(taken) + 2))
    return next(text for text in numbered if text not in taken)


def add_legend(axes: Any, title: str = "", entries: Sequence[Any] = ()) -> None:
    """Add a legend of the lines, or of `entries`. A large one goes below the axes, in columns."""
    from matplotlib import rcParams
    from matplotlib.transforms import offset_copy

    if not (handles := entries or axes.get_legend_handles_labels()[0]):
        return
    texts, families = printable_names(axes, [handle.get_label() for handle in handles])
    texts = [textwrap.fill(text, 44) for text in texts]
    style = {
        "prop": {"family": families, "size": "small"},
        "title_fontsize": "small",
        "framealpha": 1,
    }
    drop = -3.2 * rcParams["font.size"]
    below = offset_copy(axes.transAxes, axes.figure.figure, y=drop, units="points")
    anchor = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    rows = (-(-len(handles) // most) for most in ((2, 1) if entries else (4, 3, 2, 1)))
    placements: list[dict[str, Any]] = [{}] * (len(handles) <= _MAX_ENTRIES_INSIDE)
    placements += [anchor | {"frameon": False, "ncols": -(-len(handles) // n)} for n in rows]
    for place in placements:
        legend = axes.legend(
            handles, texts, title=title or None, columnspacing=1, handlelength=3, **style, **place
        )
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
        if legend.get_window_extent().width <= (1.12 if place else 0.58) * axes.bbox.width:
            break


def _embed_truetype(axes: Any) -> None:
    """Make this figure's `savefig` avoid Type 3 fonts, which journals refuse."""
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


def printable_names(
    axes: Any, names: Sequence[str], fallbacks: Sequence[str] | None = None
) -> tuple[list[str], list[str]]:
    """The text to draw for each name, and the font families that have its letters.

    A name that no installed font can show is replaced by its fallback, with one warning a figure.
    """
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
    fallbacks = fallbacks or [name.encode("ascii", "backslashreplace").decode() for name in names]
    pairs = zip(names, fallbacks, strict=True)
    return [other if name in unshown else name for name, other in pairs], list(families)


@cache
def _families(
    usual: tuple[str, ...], letters: frozenset[str]
) -> tuple[tuple[str, ...], frozenset[str]]:
    """The usual families plus those that have further letters, and the letters that none has."""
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
