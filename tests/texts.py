"""Made-up messages, names and prose."""

import random

TEMPLATES = [
    "user {name} signed in from {address}",
    "payment of {n} was refused for {name}",
    "disk {n} is nearly full",
    "no reply from {address} within {n} ms",
    "mail to {name} has bounced",
]


def names(n, seed=0):
    rng = random.Random(seed)
    return [
        "".join(rng.choice("klmnprstv") + rng.choice("aeiou") for _ in range(3)).title() for _ in range(n)
    ]


def messages(n, n_names=500, seed=0):
    """The messages, and the template of each. A name has one to three words."""
    rng, parts = random.Random(seed), names(3 * n_names, seed)
    people = [" ".join(parts[3 * j : 3 * j + 1 + j % 3]) for j in range(n_names)]
    groups = [rng.randrange(len(TEMPLATES)) for _ in range(n)]
    return [
        TEMPLATES[g].format(
            name=rng.choice(people), n=rng.randrange(999), address=f"10.0.0.{rng.randrange(99)}"
        )
        for g in groups
    ], groups


def prose(n, vocabulary=2000):
    rng, known = random.Random(0), [name.lower() for name in names(vocabulary)]
    weights = [1 / (rank + 5) for rank in range(vocabulary)]
    return [" ".join(rng.choices(known, weights, k=rng.randrange(5, 20))) for _ in range(n)]
