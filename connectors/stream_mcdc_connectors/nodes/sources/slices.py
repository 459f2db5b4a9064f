"""How many cards a number of GPU slices are. Schedulers count the slices and do not always say."""

import math
import re
from collections.abc import Mapping

# NVIDIA's profiles: 3g.20gb has three compute units and 20 GB. "me" adds the card's one media engine.
MIG_PROFILE = re.compile(r"(?:[0-9]c\.)?([1-9])g\.([1-9][0-9]{0,2})gb([.+]me)?", re.IGNORECASE)
_CARD_GB = re.compile(r"(?<![0-9.])([1-9][0-9]{1,2})gb", re.IGNORECASE)
_FOUR_UNITS = re.compile(r"a30(?![0-9])|rtx.?pro", re.IGNORECASE)
_AMD_PARTITIONS = {"spx": 1, "dpx": 2, "tpx": 3, "qpx": 4, "cpx": 8}


def per_card(profile: str, model: str) -> int:
    """The most slices of a profile that a card holds.

    >>> per_card("1g.5gb", "A100-SXM4-40GB"), per_card("1g.10gb", "A100-SXM4-40GB"), per_card("1g.6gb", "A30")
    (7, 4, 4)
    >>> per_card("cpx_nps4", "AMD_Instinct_MI300X_OAM")
    8
    """
    if not (found := MIG_PROFILE.fullmatch(profile)):
        has_six_dies = profile.startswith("cpx") and "mi300a" in model.lower()
        return 6 if has_six_dies else _AMD_PARTITIONS.get(profile[:3], 1)
    most = 1 if found[3] else (4 if _FOUR_UNITS.search(model) else 7) // int(found[1])
    if card := _CARD_GB.search(model):
        most = min(most, round(int(card[1]) / int(found[2])))
    return max(most, 1)


def n_cards(slices: Mapping[str, float], model: str) -> int:
    """The cards that hold so many slices of each profile.

    >>> n_cards({"1g.5gb": 14}, "A100"), n_cards({"1g.5gb": 2, "2g.10gb": 1, "3g.20gb": 1}, "A100")
    (2, 1)
    """
    profiles = {profile: MIG_PROFILE.fullmatch(profile) for profile in slices}
    if len(slices) > 1 and all(profiles.values()):  # Unlike slices can fill what like ones leave over.
        units = sum(slices[profile] * int(found[1]) for profile, found in profiles.items() if found)
        return math.ceil(units / per_card("1g.1gb", model))
    return math.ceil(sum(count / per_card(profile, model) for profile, count in slices.items()))


def spelled(counts: Mapping[str, float]) -> str:
    """
    >>> spelled({"3g.20gb": 1, "1g.5gb": 4})
    '4x1g.5gb+1x3g.20gb'
    """
    return "+".join(f"{count:g}x{kind}" for kind, count in sorted(counts.items()))
