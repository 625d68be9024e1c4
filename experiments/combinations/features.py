"""The features that are combined, and the choice of them that each seed stands for.

To add a value, list it in `FEATURES`, state it in `equation.py` or `cost.py`, and name
in `CLASHES` what it cannot go with. Every pair that it forms is then covered.
"""

import functools
import itertools
import random
from collections import namedtuple

FEATURES = {
    "dimension": ["1D", "2D", "3D"],
    "space": ["polynomial", "breaks", "split", "graded"],
    "geometry": ["box", "tube", "cylinder", "ball", "mapped"],
    "holes": ["none", "inner-held", "inner-robin", "corner-flux", "slab-held"],
    "faces": ["held", "flux", "mixed", "periodic", "parts", "radiating"],
    "material": [
        "constant",
        "function",
        "gridded",
        "matrix",
        "pieces",
        "pixels",
        "law",
    ],
    "physics": ["plain", "flow", "drift", "cubic", "well", "laws"],
    "time": ["steady", "polynomial", "steps", "cycle"],
    "schedule": ["plain", "recorded", "held", "shifted"],
    "control": ["none", "volume", "region", "face", "patch", "actuators"],
    "observe": ["none", "volume", "region", "face", "sensors", "cost"],
    "limits": ["none", "bounds", "ceiling", "budget"],
    "precision": ["float64", "float32"],
    "units": ["unit", "scaled", "offset"],
    "check": ["units", "conservation", "restated", "replay", "gradient"],
}
Structure = namedtuple("Structure", FEATURES)

# Problems of one structure differ only in their numbers, so they compile once.
DRAWS = 7
PROBLEMS = 500
# Other things being equal these are chosen, since they are quick or the most used.
PREFERRED = {"1D", "steady", "plain", "none", "float64", "units", "conservation"}


def other_than(feature: str, *values: str) -> str:
    return " ".join(value for value in FEATURES[feature] if value not in values)


ANY_HOLE = other_than("holes", "none")
ANY_CONTROL = other_than("control", "none")
IN_TIME = other_than("time", "steady")
AXIS = "cylinder ball"  # The geometries whose left face is r = 0.

# A structure is left out if each feature of a row has one of the values there.
CLASHES = [
    # These cut an int degree, so they repeat the other spaces.
    {"space": "polynomial", "holes": ANY_HOLE},
    {"space": "polynomial", "faces": "parts"},
    # sgjax refuses these, as the manual says.
    {"dimension": "2D 3D", "geometry": "ball"},
    {"dimension": "3D", "geometry": "tube cylinder"},
    # These mean nothing.
    {"control": "none", "observe": other_than("observe", "none")},
    {"control": ANY_CONTROL, "observe": "none"},
    {"control": "none", "limits": other_than("limits", "none")},
    {"dimension": "1D", "holes": "slab-held"},
    {"dimension": "1D", "faces": "parts"},
    {"dimension": "1D", "control": "patch"},
    {"dimension": "1D", "faces": "periodic", "geometry": f"tube {AXIS}"},
    {"time": "steady", "schedule": other_than("schedule", "plain")},
    {"time": "polynomial cycle", "schedule": "recorded"},
    {"control": other_than("control", "actuators"), "schedule": "held"},
    {"control": "none", "schedule": "shifted"},
    # These leave no face to control or to observe.
    {"dimension": "1D", "faces": "periodic", "control": "face actuators"},
    {"dimension": "1D", "faces": "periodic", "schedule": "held"},
    {"dimension": "1D", "faces": "periodic", "observe": "face"},
    {"dimension": "1D", "geometry": AXIS, "holes": "corner-flux"},
    # These checks do not apply.
    {"check": "units", "units": "unit"},
    {"check": "replay", "control": "none"},
    {"check": "units", "physics": "laws", "units": "offset"},
    {"check": "conservation", "physics": "flow laws"},
    {"check": "restated", "space": "polynomial"},
    {"check": "restated", "faces": "periodic"},
    {"check": "restated", "material": "gridded pixels"},
    {"check": "restated", "dimension": "1D", "geometry": AXIS},
    {"check": "restated", "dimension": "1D", "holes": "corner-flux"},
    # A bound on the state takes hundreds of solves.
    {"limits": "ceiling", "dimension": "3D"},
    # These take many minutes, and other structures have all of their pairs.
    {"dimension": "3D", "time": "cycle", "control": ANY_CONTROL},
    {"dimension": "3D", "time": IN_TIME, "control": ANY_CONTROL, "material": "law"},
    {"dimension": "3D", "time": IN_TIME, "control": ANY_CONTROL, "check": "gradient"},
    {"dimension": "2D", "time": "cycle", "control": ANY_CONTROL, "material": "law"},
]
_CLASHES = [[(name, set(row[name].split())) for name in row] for row in CLASHES]
_LEADING = ["dimension", "schedule", "control", "time"]

Pair = tuple[tuple[str, str], tuple[str, str]]


def is_allowed(chosen: dict[str, str]) -> bool:
    """Whether the features that are chosen so far are free of clashes."""
    return not any(
        all(chosen.get(name) in values for name, values in row) for row in _CLASHES
    )


def _leaves_a_choice(chosen: dict[str, str]) -> bool:
    return all(
        any(is_allowed({name: value} | chosen) for value in values)
        for name, values in FEATURES.items()
    )


@functools.cache
def allowed_pairs() -> list[Pair]:
    """Every two values of different features that one structure can have."""
    return [
        ((first, a), (second, b))
        for first, second in itertools.combinations(FEATURES, 2)
        for a, b in itertools.product(FEATURES[first], FEATURES[second])
        if _leaves_a_choice({first: a, second: b})
    ]


def _completed(
    chosen: dict[str, str], wanted: set[frozenset], rng: random.Random
) -> dict[str, str] | None:
    """Chooses the other features, each so as to form the most wanted pairs."""
    missing = [name for name in FEATURES if name not in chosen]
    if not missing:
        return chosen
    # These are in most clashes, so a dead end shows soonest if they come first.
    leading = [name for name in _LEADING if name in missing]
    name = leading[0] if leading else rng.choice(missing)

    def merit(value):
        pairs = [frozenset([(name, value), other]) for other in chosen.items()]
        chance = rng.random() + 0.4 * (value in PREFERRED)
        return sum(pair in wanted for pair in pairs) + chance

    for value in sorted(FEATURES[name], key=merit, reverse=True):
        longer = chosen | {name: value}
        if is_allowed(longer) and (whole := _completed(longer, wanted, rng)):
            return whole
    return None


def _pairs_of(chosen: dict[str, str]) -> set[frozenset]:
    return set(map(frozenset, itertools.combinations(chosen.items(), 2)))


@functools.cache
def covering() -> list[Structure]:
    """A short list of structures in which every allowed pair occurs."""
    rng = random.Random(0)
    pairs = allowed_pairs()
    wanted = set(map(frozenset, pairs))
    structures = []
    while wanted:
        start = rng.choice([pair for pair in pairs if frozenset(pair) in wanted])
        tries = [_completed(dict(start), wanted, rng) for _ in range(20)]
        if None in tries:
            raise ValueError(f"No structure has {start}; list it among the `CLASHES`.")
        best = max(tries, key=lambda chosen: len(_pairs_of(chosen) & wanted))
        wanted -= _pairs_of(best)
        structures.append(Structure(**best))
    return structures


@functools.cache
def structure_of(seed: int) -> Structure:
    """The first seeds cover every pair, and the rest are drawn at random."""
    index = seed // DRAWS
    if index < len(covering()):
        return covering()[index]
    # Most pairs need a control, so here none has one, and every other is a march.
    start = {"control": "none"} | ({"time": "steps"} if index % 2 else {})
    return Structure(**_completed(start, set(), random.Random(index)))


def is_dear(structure: Structure) -> bool:
    """Whether its solves take minutes, so that the study draws it only once."""
    if structure.time == "steady" or structure.dimension == "1D":
        return False
    return structure.control != "none" or structure.dimension == "3D"


def study_seeds() -> list[int]:
    """The seeds of the whole study: all that cover the pairs, and then quick ones."""

    def is_taken(seed: int) -> bool:
        is_covering = seed % DRAWS == 0 and seed // DRAWS < len(covering())
        return is_covering or not is_dear(structure_of(seed))

    return list(itertools.islice(filter(is_taken, itertools.count()), PROBLEMS))
