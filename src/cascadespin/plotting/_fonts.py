"""TrueType copies of mplhep's fonts, so that a PDF is valid and has no Type 3 font.

Journals refuse Type 3 fonts. matplotlib's only other choice embeds the font's file and declares it
TrueType. mplhep's TeX Gyre fonts have PostScript outlines, so that declaration is false, and strict
readers reject it. Their outlines are therefore converted here, once in a process.
"""

from __future__ import annotations

import functools
import io
import logging
import tempfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from fontTools.fontBuilder import FontBuilder
from fontTools.pens.cu2quPen import Cu2QuPen
from fontTools.pens.ttGlyphPen import TTGlyphPen
from fontTools.ttLib import TTFont
from matplotlib import font_manager

FALLBACK = "DejaVu Sans"
_FACES = {"regular": 0x40, "italic": 0x01, "bold": 0x20, "bolditalic": 0x21}  # OS/2 fsSelection
# ASCII, then other Latin letters, Greek and symbols. All else comes from the fallback.
_RANGES = (range(0x20, 0x7F), range(0xA0, 0x100), range(0x2C6, 0x400), range(0x2010, 0x2300))

# Or a program that logs at the level INFO gets a hundred lines for each PDF.
logging.getLogger("fontTools.subset").setLevel(logging.WARNING)


def embeddable(settings: Mapping[Any, Any]) -> dict[Any, Any]:
    """The changes to matplotlib's `settings` with which a PDF embeds its fonts as TrueType."""

    def swapped(name: str) -> str:
        family, colon, face = name.partition(":")
        key = family.lower().replace(" ", "")
        return _copy(key) + colon + face if key in {"texgyreheros", "texgyretermes"} else name

    changes: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}
    generic = [f"font.{family}" for family in settings["font.family"]]
    for key in ("font.family", *(key for key in generic if key in settings)):
        changes[key] = [swapped(name) for name in settings[key]]
    for key in (f"mathtext.{face}" for face in ("rm", "it", "bf", "bfit", "sf", "tt", "cal")):
        changes[key] = swapped(settings[key])
    return changes


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="cascadespin-fonts-", ignore_cleanup_errors=True)


@functools.cache
def _copy(family: str) -> str:
    """The name under which matplotlib finds the TrueType copy of a TeX Gyre `family`."""
    name = f"Cascadespin {family.removeprefix('texgyre').title()}"
    try:
        for face in _FACES:
            source = resources.files("mplhep_data") / "fonts" / family / f"{family}-{face}.otf"
            path = Path(_folder().name) / f"{family}-{face}.ttf"
            _converted(TTFont(io.BytesIO(source.read_bytes())), name, face).save(path)
            font_manager.fontManager.addfont(path)
    except OSError:  # nowhere to write
        return FALLBACK
    return name


def _converted(source: TTFont, name: str, face: str) -> FontBuilder:
    bold, italic = "bold" in face, "italic" in face
    wanted = set().union(*_RANGES[: 1 if bold else None])  # bold is for an experiment's name
    codes = {code: glyph for code, glyph in source.getBestCmap().items() if code in wanted}
    outlines, glyphs = source.getGlyphSet(), {}
    for glyph in dict.fromkeys([".notdef", *codes.values()]):
        pen = TTGlyphPen(None)
        outlines[glyph].draw(Cu2QuPen(pen, max_err=1, reverse_direction=True))
        glyphs[glyph] = pen.glyph()
    head, lines, os2 = source["head"], source["hhea"], source["OS/2"]
    style = face.replace("di", "d i").title()
    font = FontBuilder(head.unitsPerEm)
    font.updateHead(created=head.created, modified=head.modified, macStyle=bold + 2 * italic)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(codes)
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics({k: (source["hmtx"][k][0], g.xMin) for k, g in glyphs.items()})
    font.setupHorizontalHeader(ascent=lines.ascent, descent=lines.descent)
    names = {"fullName": f"{name} {style}", "psName": f"{name}-{style}".replace(" ", "")}
    font.setupNameTable({"familyName": name, "styleName": style, **names})
    metrics = ("usWeightClass", "sTypoAscender", "sTypoDescender", "sxHeight", "sCapHeight")
    font.setupOS2(fsSelection=_FACES[face], **{key: getattr(os2, key) for key in metrics})
    font.setupPost(italicAngle=source["post"].italicAngle)
    return font
