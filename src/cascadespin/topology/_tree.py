"""Decay trees as plain graphs: parsing, walking, and the permutations that leave them alone."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence

from cascadespin.errors import ConfigError

MAX_PARTICLES = 40

Tree = Mapping[str, tuple[str, ...]]

_ARROW = re.compile(r"-+\s*>|→|⟶")


def parse_decays(decays: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Each parent's daughters, from lines such as ``"Z -> Y near"``."""
    tree: dict[str, tuple[str, ...]] = {}
    mothers: dict[str, str] = {}
    for decay in decays:
        sides = [side.replace(",", " ").split() for side in _ARROW.split(decay)]
        if len(sides) != 2 or len(sides[0]) != 1 or len(sides[1]) < 2 or "+" in sides[1]:
            raise ConfigError(
                f"the decay {decay[:80]!r} cannot be read. "
                "Write one parent, an arrow and two or more daughters: 'Z -> Y near'."
            )
        (parent,), daughters = sides
        if parent in tree:
            raise ConfigError(f"{parent!r} decays twice. Give each particle a name of its own.")
        tree[parent] = tuple(daughters)
        for daughter in daughters:
            if daughter in mothers:
                raise ConfigError(
                    f"{daughter!r} is produced twice, by {mothers[daughter]!r} and {parent!r}. "
                    "Give each particle a name of its own, and make no cycle."
                )
            mothers[daughter] = parent
        if len(tree.keys() | mothers) > MAX_PARTICLES:
            raise ConfigError(
                f"the tree has more than the limit of {MAX_PARTICLES} particles. "
                "Leave out those that constrain nothing."
            )
    if not tree:
        raise ConfigError("there are no decays. List them, as in decays = ['W -> nu lepton'].")
    reached = {name for root in roots(tree) for name in walk(tree, root)}
    if cycle := [name for name in tree if name not in reached]:
        raise ConfigError(
            f"the decays of {', '.join(cycle)} form a cycle. No particle may descend from itself."
        )
    return tree


def roots(tree: Tree) -> tuple[str, ...]:
    """The particles that no other produces."""
    produced = set(itertools.chain(*tree.values()))
    return tuple(name for name in tree if name not in produced)


def walk(tree: Tree, name: str) -> Iterator[str]:
    """`name` and all its descendants, each parent before its daughters."""
    yield name
    for daughter in tree.get(name, ()):
        yield from walk(tree, daughter)


def draw(tree: Tree, name: str, label: Callable[[str], str]) -> Iterator[str]:
    """Lines of text that show `name` and its descendants as a tree."""
    yield label(name)
    daughters = tree.get(name, ())
    for daughter in daughters:
        fork, stem = ("└─ ", "   ") if daughter == daughters[-1] else ("├─ ", "│  ")
        first, *rest = draw(tree, daughter, label)
        yield from (fork + first, *(stem + line for line in rest))


def automorphisms(tree: Tree, kind: Callable[[str], Hashable]) -> Iterator[dict[str, str]]:
    """Every renaming that keeps the tree and each particle's `kind`, the identity first."""

    def shape(name: str) -> str:
        return f"{kind(name)}{sorted(map(shape, tree.get(name, ())))}"

    shapes = {name: shape(name) for root in roots(tree) for name in walk(tree, root)}

    def pair_up(left: Sequence[str], right: Sequence[str]) -> Iterator[dict[str, str]]:
        if not left:
            yield {}
            return
        first, *rest = left
        for image in (name for name in right if shapes[name] == shapes[first]):
            for below in pair_up(tree.get(first, ()), tree.get(image, ())):
                for beside in pair_up(rest, [name for name in right if name != image]):
                    yield {first: image} | below | beside

    return pair_up(roots(tree), roots(tree))
