"""Made-up nested events, whose kind shows only in which fields they have."""

import random

FIELDS = [("order", "basket"), ("token", "device"), ("query", "page", "referrer"), ()]


def events(n, seed=0):
    """The events, and the kind of each. A third of them, of any kind, have a team."""
    rng = random.Random(seed)
    groups, records = [rng.randrange(len(FIELDS)) for _ in range(n)], []
    for g in groups:
        user = int(rng.paretovariate(0.25)) % 10**9
        record = {"actor": {"name": f"u{user}", "url": f"https://example.org/u{user}"}}
        if rng.random() < 1 / 3:
            record["team"] = {
                "name": f"t{user}",
                "site": f"t{user}.example.org",
                "type": "team",
                "paid": True,
            }
        records.append(record | {name: f"x{rng.getrandbits(64):x}" for name in FIELDS[g]})
    return records, groups
