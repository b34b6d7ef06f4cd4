import pytest

from zdeep.core import limits
from zdeep.core.errors import InputError
from zdeep.formats.maze import FLOOR, WALL, WATER, read_maze

MAZE = "#####\n#S.##\n#..G#\n#####\n"
MAP = "type octile\nheight 2\nwidth 4\nmap\n.@TO\nSGW.\n"


@pytest.mark.parametrize("text", [MAZE, MAZE.replace(".", " "), MAZE.lower()])
def test_text_maze(saved, text):
    grid = read_maze(saved(text))
    assert grid.terrain.tolist() == [[0, 0, 0, 0, 0], [0, 1, 1, 0, 0], [0, 1, 1, 1, 0], [0, 0, 0, 0, 0]]
    assert (grid.start, grid.goal) == ((1, 1), (2, 3))


def test_in_a_map_s_and_g_are_terrain(saved):
    grid = read_maze(saved(MAP))
    assert grid.terrain.tolist() == [[FLOOR, WALL, WALL, WALL], [FLOOR, FLOOR, WATER, FLOOR]]
    assert (grid.start, grid.goal) == (None, None)


@pytest.mark.parametrize("text", [" # \n   \n#  \n", ".# \n...\n#. \n"])
def test_spaces_are_floor_at_an_open_edge(write, text):
    grid = read_maze(write(text))
    assert (grid.terrain.tolist(), grid.start, grid.goal) == ([[1, 0, 1], [1, 1, 1], [0, 1, 1]], None, None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MAZE.replace("#S.##", "#S.#"), "line 2: this row has 4 cells"),
        (MAZE.replace("#S.##", "#S.###"), "line 2: this row has 6 cells"),
        (MAZE.replace("S.", "Sx"), "line 2: unknown letter 'x' in column 3"),
        (MAZE.replace("#S.##", "#XXX#"), "line 2: unknown letter 'X'"),
        (MAZE.replace("S.", "Sé"), "line 2: unknown letter 'é'"),
        (MAZE.replace("..", ".G"), "line 3: a second G"),
        ("101\n120\n", "line 2: unknown cell '2'"),
        ("XOX\nXOO\n", "line 1: unknown letter 'X'"),
        ("###\n###\n", "walls only"),
        (MAP.replace("height 2", "height 99999999"), "line 2: the header says 99999999 rows"),
        (MAP.replace("width 4\n", ""), "width"),
        (MAP.replace("map\n", ""), "end with the line 'map'"),
        (MAP.replace("W.", "W?"), "line 6: unknown letter"),
        (" \n\n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        ("# лабиринт\n#S.G#\n".encode("cp1251"), "line 1: .*save the file as UTF-8"),
        ("# é\n".encode() + "# é\n".encode("cp1252"), "line 2: .*not UTF-8"),
    ],
)
def test_bad_mazes_are_refused(write, content, cause):
    with pytest.raises(InputError, match=f"input.txt.*{cause}"):
        read_maze(write(content))


def test_missing_files_folders_and_large_files_are_refused(tmp_path, monkeypatch, write):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            read_maze(path)
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read_maze(tmp_path / "huge")
    monkeypatch.setattr(limits, "MAX_STATES", 4)
    with pytest.raises(InputError, match="has 5 states"):
        read_maze(write(MAZE))


@pytest.mark.parametrize(
    ("name", "shape", "free"),
    [("maze-32-32-2", (32, 32), 666), ("den520d", (257, 256), 28_178), ("Berlin_0_256", (256, 256), 48_147)],
)
def test_published_maps(data, name, shape, free):
    terrain = read_maze(data / "movingai" / f"{name}.map").terrain
    assert (terrain.shape, (terrain != WALL).sum()) == (shape, free)


def test_spaces_between_the_letters_are_no_cells(write):
    with pytest.warns(UserWarning, match="between the cells"):
        grid = read_maze(write("# # # # #\n# S . . #\n# # # . #\n# G . . #\n# # # # #\n"))
    assert (grid.terrain.shape, grid.start, grid.goal, grid.terrain.sum()) == ((5, 5), (1, 1), (3, 1), 7)
