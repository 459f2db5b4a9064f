"""Names that state a group's hardware in absolute terms: 8xa100-96cpu-1024g.

A name is made from the group's own facts, so it does not depend on which other groups there are.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from typing import Any

from stream_mcdc_connectors.nodes.grouping.outliers import Limit
from stream_mcdc_connectors.nodes.reports import Record, as_number, as_text, comparable, rounded
from stream_mcdc_connectors.nodes.sources.slices import MIG_PROFILE
from stream_mcdc_connectors.nodes.vocabulary import (
    ACCELERATOR,
    GPU_MODEL,
    HARDWARE,
    Meaning,
    accelerator_in,
    as_gib,
    meaning_of,
    meaning_of_feature,
    words_of,
)

MAX_NAME = 63  # the longest value of a Kubernetes label
NO_GPU, GPU = "no-gpu", "gpu"
_MAX_WORD = 24
_MAX_OTHER_WORDS = 3
# Firmware and the kernel keep up to this share of the installed memory to themselves.
_RESERVED = 0.06

_BRANDS = frozenset(
    {"nvidia", "tesla", "geforce", "quadro", "amd", "instinct", "radeon", "intel", "xeon"}
    | {"inc", "corp", "r", "tm", "cpu", "processor", "gpu", "generation", "edition", "podslice", "oam"}
)
_VARIANT = re.compile(r"sxm[0-9]*|pcie|nvl|hbm[0-9]*e?|[0-9]+gb?")
_NOTHING = frozenset({"", "none", "no", "false", "no-gpu", "0", "n-a", "null"})
_USUAL_ARCHITECTURES = ("amd64", "x86-64")


def _parts(value: Any) -> list[str]:
    unaccented = unicodedata.normalize("NFKD", as_text(value)).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z0-9]+", unaccented.lower())


def _joined(parts: Iterable[str], most: int = _MAX_WORD) -> str:
    text = "-".join(filter(None, parts))
    return text if len(text) <= most else text[: most + 1].rsplit("-", 1)[0][:most]


def _lean(value: Any) -> list[str]:
    parts = _parts(value)
    return [part for part in parts if part not in _BRANDS] or parts


def _number(number: float) -> str:
    """A label has no point and no sign."""
    return "-".join(_parts(f"{number:.12g}".replace(".", "p").replace("-", "minus")))


def installed(gib: float) -> str:
    """
    >>> [installed(gib) for gib in (1007.5, 187.5, 15.6, 1100, 0.5)]
    ['1024g', '192g', '16g', '1100g', '512m']
    """
    if gib < 0.9:
        return installed(gib * 1024)[:-1] + "m" if gib * 1024 >= 1 else ""
    power = 2 ** math.floor(math.log2(gib))
    usual = (size for size in (power, 1.5 * power, 2 * power) if -0.01 <= 1 - gib / size <= _RESERVED)
    return f"{_number(next(usual, rounded(gib)))}g"


class _Hardware:
    """A node's fields by their meaning."""

    def __init__(self, facts: Record) -> None:
        self.facts = facts
        self._of: dict[Meaning, Record] = {}
        for name, value in facts.items():
            meaning = meaning_of(name)
            if meaning is Meaning.FEATURE_LIST and isinstance(value, tuple):
                continue
            if as_number(value) is None:
                as_text_ = {Meaning.GPU_COUNT: Meaning.GPU_MODEL, Meaning.CPU_COUNT: Meaning.PROCESSOR}
                meaning = as_text_.get(meaning, meaning)
            self._of.setdefault(meaning, {})[name] = value
        lists = (value for name, value in facts.items() if meaning_of(name) is Meaning.FEATURE_LIST)
        self._features = [as_text(entry) for value in lists if isinstance(value, tuple) for entry in value]

    def of(self, meaning: Meaning) -> Record:
        return self._of.get(meaning, {})

    def first(self, meaning: Meaning, preferred: str = "") -> Any:
        found = self.of(meaning)
        return found[min(found, key=lambda name: (preferred not in words_of(name), name))] if found else None

    def features(self, meaning: Meaning) -> list[str]:
        return [feature for feature in self._features if meaning_of_feature(feature) is meaning]

    def accelerator(self) -> tuple[float | None, str, list[str]]:
        """The number of cards, their model, and words for its variant. The model is "" without cards."""
        count, stated = as_number(self.first(Meaning.GPU_COUNT)), self.first(Meaning.GPU_MODEL)
        if stated is None and count and len(_parts(other := self.first(Meaning.MODEL) or "")) == 1:
            stated = other
        listed = [part for each in self.features(Meaning.GPU_MODEL) for part in _lean(each)]
        parts = _lean(MIG_PROFILE.sub("", as_text(stated or "")))
        is_present = parts in (["true"], ["yes"])
        if is_present or "-".join(_parts(stated or "")) in _NOTHING or not parts:
            parts = listed
        if not parts and (count or is_present or GPU in self._features):
            return count, GPU, []
        if not parts:  # A device plugin that the reader does not know still names its resource.
            return count, min(filter(None, map(accelerator_in, self.facts)), default=""), []
        plain = [part for part in parts if not _VARIANT.fullmatch(part)] or parts
        variant = [part for part in (*parts, *listed) if _VARIANT.fullmatch(part) and part not in plain]
        if parts is listed:
            plain = [part for part in plain if GPU_MODEL.fullmatch(part)] or plain
        return count, _joined(dict.fromkeys(plain), 16), list(dict.fromkeys(variant))

    def cpus(self) -> str:
        counts = {name: value for name, value in self.of(Meaning.CPU_COUNT).items() if _is_total(name)}
        if not counts:
            return ""
        name = min(counts, key=lambda name: ("threads" in words_of(name), "cores" in words_of(name), name))
        return f"{_number((as_number(counts[name]) or 0) / (1000 if 'milli' in words_of(name) else 1))}cpu"

    def memory(self) -> str:
        for name, value in sorted(self.of(Meaning.MEMORY).items()):
            if (gib := as_gib(name, value)) is not None:
                return installed(gib)
            return _joined(["mem", *_parts(rounded(number) if (number := as_number(value)) else value)])
        return ""


def _is_total(name: str) -> bool:
    return {"socket", "sockets", "core"}.isdisjoint(words_of(name)) or words_of(name) == ("core", "count")


def hardware_words(facts: Record) -> list[str]:
    """
    >>> hardware_words({"gpu_count": 8, "gpu_model": "NVIDIA-A100-SXM4-80GB", "cpus": 96, "memory_gib": 1007})
    ['8xa100', '96cpu', '1024g', 'sxm4', '80gb']
    """
    node = _Hardware(facts)
    count, model, variant = node.accelerator()
    words = [f"{_number(count)}x{model}" if count and model else model, node.cpus(), node.memory()]
    if count and model == GPU:
        words.append(_joined(_parts(facts.get("gpu_vendor", ""))))
    if partition := as_text(facts.get("gpu_partition", "")):
        profiles = {"".join(_parts(found[0])) for found in MIG_PROFILE.finditer(partition)}
        amd = re.search(r"[dtqc]px", partition)
        words.append(_joined(["mig", *sorted(profiles)]) if profiles else amd[0] if amd else "")
    if sharing := facts.get("gpu_sharing"):
        words.append(_joined(["shared", _number(number) if (number := as_number(sharing)) else ""]))
    if (architecture := _joined(_parts(node.first(Meaning.ARCHITECTURE) or ""))) not in _USUAL_ARCHITECTURES:
        words.append(architecture)
    words.append(_joined(_parts(node.first(Meaning.SYSTEM) or "linux")).removeprefix("linux"))
    # An instance type stands for the processor and the variant of the card.
    if (instance := node.first(Meaning.INSTANCE_TYPE)) is not None:
        words.append(_joined(_parts(instance)))
    else:
        processors = [node.first(Meaning.PROCESSOR, "model"), *node.features(Meaning.PROCESSOR)]
        processor = max(processors[1:], key=len, default="") if processors[0] is None else processors[0]
        lean = [part for part in _lean(processor) if part != "unknown"]
        words += [*variant, _joined(_parts(processor) if "".join(lean).isdigit() else lean)]
    words += (_joined(_parts(feature)) for feature in node.features(Meaning.EQUIPMENT))
    return list(dict.fromkeys(filter(None, words)))


def broad_words(facts: Record) -> list[str]:
    """Words for a group of several kinds: a node's model of GPU, and whether it has one."""
    _, model, _ = _Hardware(facts).accelerator()
    if model:
        return list(dict.fromkeys([model, GPU]))
    return [NO_GPU] if any(meaning_of(name) in ACCELERATOR for name in facts) else []


def has_accelerator(facts: Record) -> bool:
    return GPU in broad_words(facts)


def true_words(facts: Record) -> set[str]:
    others = (word for name, value in facts.items() for word in _other_words(name, value))
    return {*hardware_words(facts), *broad_words(facts), *others}


def common_words(kinds: Sequence[Record]) -> list[str]:
    """The words that hold for each of several kinds of node."""
    shared = set.intersection(*({*hardware_words(kind), *broad_words(kind)} for kind in kinds))
    words, broad = hardware_words(kinds[0]), broad_words(kinds[0])
    kept = [word for word in words if word in shared]
    says_gpu = bool(kept) and broad != [NO_GPU] and kept[0] == words[0]
    return (
        kept
        if says_gpu or (kept and kept == words)
        else [word for word in broad if word in shared][:1] + kept
    )


def _other_words(name: str, value: Any) -> list[str]:
    subject = [word for word in words_of(name.rpartition("/")[2]) if word not in ("count", "model", "type")]
    if isinstance(value, tuple):
        return [word for entry in value if (word := _joined(_parts(entry)))]
    if (number := as_number(value)) is not None:
        return [_joined([_joined(subject, 14), _number(rounded(number, 3) if number % 1 else number)])]
    parts = _parts(value)
    if parts in (["true"], ["yes"], ["false"], ["no"], ["none"]):
        return [_joined(["no"] * (parts[0] in _NOTHING) + subject)]
    says_little = len("".join(parts)) < 2 or all(map(str.isdigit, parts))
    return [word] if parts and (word := _joined(subject * says_little + parts)) else []


def class_words(
    facts: Record, asked: Container[str], rival_with: Callable[[str], Record | None]
) -> list[str]:
    """The words of a hardware class, with the facts that the user `asked` to keep apart.

    While another class has that name, a fact that differs is added.
    """
    others = [(name, word) for name in sorted(facts) for word in _other_words(name, facts[name]) if word]
    words = hardware_words(facts) or [word for _, word in others[:_MAX_OTHER_WORDS]]
    words += (word for name, word in others if name in asked and meaning_of(name) not in HARDWARE)
    words = _fitting(list(dict.fromkeys(words)))
    while (rival := rival_with("-".join(words))) is not None:
        theirs = true_words(rival)
        telling = (
            word
            for name, word in sorted(others, key=lambda other: len(other[1]))
            if word not in theirs
            and word not in words
            and comparable(facts[name]) != comparable(rival.get(name))
        )
        if (word := next(telling, None)) is None or len(longer := _fitting([*words, word])) == len(words):
            break
        words = longer
    return words


def _fitting(words: Sequence[str], room: int = MAX_NAME) -> list[str]:
    kept = list(words)
    while len("-".join(kept)) > room:
        kept.pop()
    return kept


def limit_name(limit: Limit) -> str:
    return _joined([_joined(_parts(limit.field), 16), limit.side, _number(limit.number)[:12]], MAX_NAME)


def compose(words: Sequence[str], group: int, taken: Collection[str], limit: Limit | None = None) -> str:
    """A valid name that is not taken. The group's id is the last resort.

    >>> compose(["8xa100"], 4, ()), compose(["8xa100"], 4, ["8xa100"]), compose([], 4, ())
    ('8xa100', '8xa100-group-4', 'group-4')
    >>> compose(["8xa100"], 4, (), Limit("clock_mhz", "under", 1500))
    '8xa100-clock-mhz-under-1500'
    """
    end = [limit_name(limit)] if limit else []
    endings = (end, [*end, f"group-{group}"], *([f"group-{group}-{n}"] for n in range(2, len(taken) + 3)))
    for ending in ("-".join(filter(None, each)).strip("-") for each in endings):
        name = "-".join(filter(None, [*_fitting(words, MAX_NAME - len(ending) - bool(ending)), ending]))
        if name and name not in taken:
            break
    return name
