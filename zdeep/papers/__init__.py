"""The figures of the four papers behind zdeep, redrawn: `python -m zdeep.papers`."""

from zdeep.papers.path import measures_figure

__all__ = ["measures_figure"]
