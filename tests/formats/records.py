"""The records that the saved files were made from. Arithmetic alone makes them, so they never change."""


def record(i):
    kind = "abc"[i % 3]
    cells = {f"f{j}": f"{kind if (7 * i + 5 * j) % 11 else 'x'}{j}" for j in range(7)}
    return {"node": f"n{i}", "kind": kind, "load": 30 * (i % 3) + i * 37 % 200 / 10, **cells}


RECORDS = [record(i) for i in range(600)]
# With the kinds of column that format 2 added.
RICH = [
    {
        **each,
        "size": "SML"[(i + (i % 7 == 0)) % 3],
        "tags": [f"{each['kind']}{j}" for j in range(i % 5)],
        "day": f"2024-0{1 + 3 * (i % 3) + i % 2}-{10 + i % 17}",
        "site": "lyon" if i % 50 else None,
    }
    for i, each in enumerate(RECORDS)
]
# With what format 3 added: a text, nested fields, an id that only one kind has, and a false order.
_MESSAGES = ("Job {} started on node n{}", "Disk sd{} is {}% full", "Connection from 10.0.{}.{} was refused")
EVENTS = [
    {
        **each,
        "message": _MESSAGES[i % 3].format(i % 97, i),
        "source": {"zone": f"z{i % 2}", **({"trace": f"t{i}"} if i % 3 == 0 else {})},
        "grade": 1 + i % 3 + 3 * (i // 3 % 3),
    }
    for i, each in enumerate(RECORDS)
]
