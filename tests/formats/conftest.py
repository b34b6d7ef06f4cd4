import pytest

SAVED = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: ("# café, résumé\n" + text).replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "comments": lambda text: ("# made by hand\n" + text.replace("\n", "\n# look again at this\n")).encode(),
    "title": lambda text: ("My notes of 3 May, second try\n\n" + text).encode(),
}


@pytest.fixture
def write(tmp_path):
    def save(content, name="input.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(params=SAVED)
def saved(request, write):
    """Writes text in each of the ways that people's programs save it."""
    return lambda text: write(SAVED[request.param](text))
