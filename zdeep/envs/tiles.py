"""Pictures of puzzles, as coloured squares on a grid."""

import colorsys
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Colour = tuple[int, int, int]
BACKGROUND = (45, 45, 55)
WIDTH = 240  # pixels, unless squares would then be too small for a number


class Tile(NamedTuple):
    row: int
    column: int
    colour: Colour
    text: str = ""


def hue(index: int, count: int) -> Colour:
    red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(0.8 * index / max(1, count - 1), 0.45, 0.97))
    return red, green, blue


def draw_tiles(tiles: list[Tile], rows: int, columns: int) -> np.ndarray:
    side = max(20, min(48, WIDTH // columns))
    image = Image.new("RGB", (columns * side + 1, rows * side + 1), BACKGROUND)
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(side // 2)
    for row, column, colour, text in tiles:
        left, top = column * side, row * side
        pen.rectangle((left + 1, top + 1, left + side - 1, top + side - 1), colour)
        pen.text((left + side / 2, top + side / 2), text, BACKGROUND, font, anchor="mm")
    return np.array(image)
