"""Puzzles as a user would write them into moves.json."""


def cycle(places: list[int], n: int) -> list[int]:
    move = list(range(n))
    for here, there in zip(places, places[1:] + places[:1], strict=True):
        move[here] = there
    return move


def top_spin(n: int) -> dict:
    """A loop of counters, and a turntable that reverses four."""
    loop = list(range(n))
    moves = {"left": cycle(loop, n), "right": cycle(loop[::-1], n), "turn": [3, 2, 1, 0, *loop[4:]]}
    return {"goal": loop, "moves": moves}


def hungarian_rings(size: int) -> dict:
    """Two rings of numbered balls that cross in two places."""
    n, left = 2 * size - 2, list(range(size))
    right = [0, size, size + 1, size + 2, 3, *range(size + 3, n)]
    rings = {"L": left, "L'": left[::-1], "R": right, "R'": right[::-1]}
    return {"goal": list(range(n)), "moves": {name: cycle(places, n) for name, places in rings.items()}}
