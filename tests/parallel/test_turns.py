"""On CPU devices, a loop that sends messages must never run beside another step that does.

The race itself is rare, so XLA's own compiled program is searched for any room that it leaves.
"""

import itertools
import re

import jax
import numpy as np
import pytest
from support.split_run import BULK, member_gradient, particle_case, split_case

from hpcfit.parallel import layout as layouts

COLLECTIVE = re.compile(r" (all-\w+|collective-permute|reduce-scatter)\(")


def races(text):
    """Pairs of steps that talk, of which one has a body and neither waits for the other."""
    bodies = {
        name: dict(re.findall(r"^\s+(?:ROOT )?(%\S+) = (.*)", body, re.M))
        for name, body in re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    }
    talking_bodies, found = set(), []
    for name, steps in bodies.items():  # a body comes before its caller
        earlier, talking = {}, {}
        for step, line in steps.items():
            used = set(re.findall(r"%[\w.\-]+", line))
            earlier[step] = {step}.union(*(earlier[x] for x in used if x in earlier))
            if used & talking_bodies or COLLECTIVE.search(line):
                talking[step] = bool(used & talking_bodies)
                talking_bodies.add(name)
        pairs = itertools.combinations(talking, 2)
        found += [(a, b) for a, b in pairs if (talking[a] or talking[b]) and a not in earlier[b]]
    assert talking_bodies
    return found


def compiled(layout, shared, states, params):
    def gradient(*arguments):
        return layout.run(lambda *x: member_gradient(*x, steps=5), *arguments)

    return jax.jit(gradient).lower(shared, states, params).compile().as_text()


def bulk():
    layout, shared, states, params = split_case(BULK, "fused", 1, (1, 2, 1), 4)
    return layout, shared, layout.take(states, np.arange(2)), params


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case", [bulk, lambda: particle_case("fused", 1, 2)], ids=["grid", "heart"]
)
def test_a_split_gradient_leaves_no_room_for_a_race(case):
    assert not races(compiled(*case()))


@pytest.mark.thorough
def test_without_turns_there_would_be_room(monkeypatch):
    monkeypatch.setattr(layouts, "in_turn", lambda function: function)
    assert races(compiled(*bulk()))
