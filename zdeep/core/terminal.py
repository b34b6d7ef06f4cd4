"""Printing that a user's labels and paths cannot break."""


def say(text: object) -> None:
    """Escapes what the output's encoding lacks. On Windows, output to a file or a pipe is in a legacy code page."""
    try:
        print(text, flush=True)
    except UnicodeEncodeError:
        print(str(text).encode("ascii", "backslashreplace").decode(), flush=True)
