"""What the name of a field, or a Slurm feature, says that it is about."""

import functools
import re
from enum import Enum, auto
from typing import Any

from stream_mcdc_connectors.nodes.reports import as_number

_REMEMBERED = 4096


class Meaning(Enum):
    GPU_COUNT = auto()  # or its model, if the value is text
    GPU_MODEL = auto()
    GPU_MEMORY = auto()
    GPU_DETAIL = auto()  # its vendor, partitioning or sharing, or an accelerator of another sort
    CPU_COUNT = auto()
    PROCESSOR = auto()
    ARCHITECTURE = auto()
    MEMORY = auto()
    SYSTEM = auto()  # an operating system other than Linux
    INSTANCE_TYPE = auto()
    MODEL = auto()  # of the server or, in some inventories, of the GPU
    FEATURE_LIST = auto()
    EQUIPMENT = auto()  # disks, network and other parts
    READING = auto()
    PLACE = auto()  # or its owner or use
    OWN = auto()  # a name or an address
    UNKNOWN = auto()


# What a group never mixes.
HARDWARE = frozenset(meaning for meaning in Meaning if meaning.value <= Meaning.FEATURE_LIST.value)
ACCELERATOR = frozenset({Meaning.GPU_COUNT, Meaning.GPU_MODEL, Meaning.GPU_MEMORY, Meaning.GPU_DETAIL})
COUNTS = frozenset({Meaning.GPU_COUNT, Meaning.CPU_COUNT})
SIZES = frozenset({Meaning.GPU_MEMORY, Meaning.MEMORY})


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


GIB_PER_UNIT = {
    unit: 1024.0 ** (power - 3)
    for power, units in enumerate(("b bytes", "kb kib", "mb mib", "gb gib", "tb tib"))
    for unit in units.split()
}
_WORD = re.compile(r"[KMGT]iB|[A-Z]{2,}s(?![a-z])|[A-Z]?[a-z]+[0-9]*|[A-Z]+[0-9]*(?![a-z])|[0-9]+")
_FILLER = _set(
    "node nodes host hw hardware spec specs status info capacity total real installed physical logical "
    "per of size count num number n nb v milli"
) | frozenset(GIB_PER_UNIT)
_OWN = _set("ip ipv4 ipv6 mac addr address addresses hostname fqdn serial uuid guid uid timestamp uptime")
# "cpu_name" and "vendor_id" describe hardware, so these count only where they are the whole name.
_OWN_NAME = re.compile(
    r"(node|host|pod|machine|instance|server|boot|provider|asset)?(name|id|tag)?|sn|(boot|date)?time|date|ts"
)
_READING = _set(
    "load loadavg util utilization utilisation usage used free avail idle busy alloc allocated temp "
    "temperature celsius watts draw fan rpm latency pct percent frac fraction ratio throttle throttled "
    "errors jobs score iops throughput clock perf benchmark gflops tflops"
)
_PLACE = _set(
    "rack racks chassis enclosure cabinet shelf slot row room aisle building site zone region datacenter dc "
    "location position switch leaf spine pdu owner owners team project account tenant department dept lab pi "
    "user customer sponsor queue role comment notes reason description date warranty cost price"
)
# These too say what a node is used for, but only as a whole name: gpu_partition is hardware.
_USE = _set("state status ready health group partition partitions")
_MAKE = _set("model type name product sku")
_ABOUT_A_MAKE = _MAKE - {"name"} | _set("vendor manufacturer")
_GPU = _set("gpu gpus ngpus ngpu accelerator accelerators accel")
_GPU_DETAIL = _set("vendor manufacturer family arch microarch partition partitioning sharing mig profile")
_OTHER_ACCELERATOR = _set("tpu npu ipu fpga gaudi neuron neuroncore vgpu mig mic shard mps gres")
_MEMORY = _set("mem memory ram")
_CPU = _set("cpu cpus ncpu ncpus vcpu vcpus processor processors core cores threads socket sockets")
_ARCHITECTURE = _set("arch architecture")
_EQUIPMENT = _set(
    "disk disks storage ssd nvme net network nic eth ethernet ib infiniband interconnect fabric rdma pci "
    "cpu processor gpu memory ram smt vendor manufacturer model type kind class platform generation"
)
_VERSION = _set("version firmware fw bios vbios microcode driver kernel kubelet ofed release revision")
_ACCELERATOR_RESOURCE = re.compile(r"v?gpu|v?cuda|(?<![a-z])(?:[tni]pu|mlu|[dg]cu|fpga|ascend)|^nvidia")
_DEVICE = re.compile(
    r"rdma|infiniband|hca|roce|sriov|mlnx|mellanox|(?<![a-z])(?:ib|efa|nic|qat|sgx)(?![a-z])"
)


@functools.lru_cache(_REMEMBERED)
def words_of(name: str) -> tuple[str, ...]:
    """
    >>> words_of("nvidia.com/gpuMemoryMB_max"), words_of("numGPUs")
    (('nvidia', 'com', 'gpu', 'memory', 'mb', 'max'), ('num', 'gpus'))
    """
    return tuple(word.lower() for word in _WORD.findall(name))


def is_version(name: str) -> bool:
    return not _VERSION.isdisjoint(words_of(name))


def accelerator_in(resource: str) -> str:
    """The word by which the name of a Kubernetes resource shows an accelerator, or "".

    >>> [accelerator_in(name) for name in ("tencent.com/vcuda-core", "aliyun.com/gpu-mem", "rdma/hca")]
    ['vcuda', 'gpu', '']
    """
    found = _ACCELERATOR_RESOURCE.search(resource.lower()) if "/" in resource else None
    return found[0] if found else ""


def is_device(resource: str) -> bool:
    """Whether the name of a Kubernetes resource shows an accelerator or a network card."""
    return bool(accelerator_in(resource) or _DEVICE.search(resource.lower()))


@functools.lru_cache(_REMEMBERED)
def meaning_of(name: str) -> Meaning:
    """
    >>> [meaning_of(name).name for name in ("Num GPUs", "gpu_mem_used", "chassis", "chassis_model", "x1")]
    ['GPU_COUNT', 'READING', 'PLACE', 'EQUIPMENT', 'UNKNOWN']
    """
    words = words_of(name)
    if not _OWN.isdisjoint(words) or (words and _OWN_NAME.fullmatch("".join(words))):
        return Meaning.OWN
    if words and words[-1] in _USE and _FILLER.issuperset(words[:-1]):
        return Meaning.PLACE
    about = (
        frozenset(word.rstrip("0123456789") for word in words_of(name.rpartition("/")[2])) - _FILLER - {""}
    )
    if about & _READING and "features" not in about:
        return Meaning.READING
    if about & _PLACE and not about & _ABOUT_A_MAKE:
        return Meaning.PLACE
    return _hardware(about) or (Meaning.EQUIPMENT if about & _EQUIPMENT else Meaning.UNKNOWN)


def _hardware(about: frozenset[str]) -> Meaning | None:
    if about & _OTHER_ACCELERATOR or about == {"features", "cut"}:
        return Meaning.GPU_DETAIL
    if about & _GPU or "vram" in about:
        rest = about - _GPU
        if not rest or rest <= _MAKE:
            return Meaning.GPU_MODEL if rest else Meaning.GPU_COUNT
        if rest <= _MEMORY | {"vram"}:
            return Meaning.GPU_MEMORY
        return Meaning.GPU_DETAIL if rest <= _GPU_DETAIL | _MAKE else None
    if not about:
        return None
    if about <= _CPU or about <= _MEMORY:
        return Meaning.CPU_COUNT if about <= _CPU else Meaning.MEMORY
    if about - {"active", "avail", "available"} in ({"features"}, {"tags"}):
        return Meaning.FEATURE_LIST
    if about == {"os", "family"}:
        return Meaning.SYSTEM
    if about & _ARCHITECTURE and about <= _ARCHITECTURE | _CPU:
        return Meaning.ARCHITECTURE
    if about - _CPU <= _MAKE | {"vendor", "family", "microarch"} and about & {
        "cpu",
        "processor",
        "microarch",
    }:
        return Meaning.PROCESSOR
    if about in ({"instance", "type"}, {"machine", "type"}, {"flavor"}, {"vm"}, {"shape"}, {"sku"}):
        return Meaning.INSTANCE_TYPE
    return Meaning.MODEL if about == {"model"} else None


_SIZE = re.compile(r"([0-9]{1,18}(?:\.[0-9]+)?) ?([KMGT])i?B?", re.IGNORECASE)


def as_gib(name: str, value: Any) -> float | None:
    """A size whose unit is in its value or in its field's name.

    >>> as_gib("memory_mib", 2048), as_gib("ram", "1T"), as_gib("ram", 64)
    (2.0, 1024.0, None)
    """
    if isinstance(value, str) and (found := _SIZE.fullmatch(value)):
        return float(found[1]) * GIB_PER_UNIT[f"{found[2].lower()}b"]
    unit = next(filter(None, map(GIB_PER_UNIT.get, words_of(name))), None)
    return None if unit is None or (number := as_number(value)) is None else number * unit


GPU_MODEL = re.compile(
    r"(?:[avhbp]100|[hb][23]00|[ah]800|g[hb][123]00|a(?:2|10|16|30|40)|l(?:4|20|40)|t4|p40?|k[248]0|m[46]0|h20"
    r"|m20[579][05]|[ap][2456]000|(?:rtx|gtx)[a-z]{0,5}[0-9]{0,4}|[1-5]0[6-9]0(?=ti)|titan|mi[0-9]{2,3}|gaudi[23]?)"
    r"(?:[samcx]|ti|ada|nvl|sxm[0-9]?|pcie|m[0-9]{2}|(?<=a10)g)?"
)
_GPU_WORD = _set(
    "gpu gpus nvidia tesla quadro geforce radeon kepler pascal volta turing ampere hopper nvlink"
)
_PROCESSOR = re.compile(
    r"intel|amd|xeon|epyc|opteron|arm|arm64|aarch64|graviton[0-9]?|grace|a64fx|power[0-9]+|kn[lm]|zen[0-9]?"
    r"|nehalem|westmere|(?:sandy|ivy)(?:bridge)?|haswell|broadwell|skylake|(?:cascade|ice|cooper)(?:lake)?"
    r"|(?:sapphire|emerald|granite)(?:rapids)?|naples|rome|milanx?|genoax?|bergamo|turin"
    r"|snb|ivb|hsw|bdw|sk[lx]|c[ls][lx]|ic[lx]|spr|emr|avx(?:2|512)?"
)
_NUMBERED_PROCESSOR = re.compile(r"(?:e[357]|gold|silver|platinum|bronze|x)[-_]?[0-9]{4}")
_PART = re.compile(
    r"ib|noib|infiniband|opa|omnipath|[qfehn]dr(?:[0-9]{3})?|roce|efa|slingshot|[0-9]+gbe|ssd|nvme|hdd|mic|fpga"
    r"|(?:big|huge|high|large)mem|[0-9.]+[gt]i?b?|dgx\w*|hgx\w*"
    r"|[a-z]+[0-9][-a-z]*\.(?:[0-9]*x?large|metal|medium|small|micro)"  # an instance type of AWS
    # Servers of Dell, HPE, Lenovo, Fujitsu and Supermicro
    r"|(?:r[2-9][1-7][05]|r[67][4-7][12]5|c[46][1-6][0-4][05]|xe[89][0-9]{3}|[dxb]l[0-9]{3}|s[rd][0-9]{3}|rx[0-9]{3,4})"
    r"[a-z]{0,2}|x1[0-4][a-z]{3}"
)


@functools.lru_cache(_REMEMBERED)
def meaning_of_feature(feature: str) -> Meaning:
    """One entry of a feature list. Sites mix hardware with racks, owners and queues there.

    >>> [meaning_of_feature(each).name for each in ("a100-80gb", "CPU-Gold-6130", "ib", "ib-sw3", "rack-a10")]
    ['GPU_MODEL', 'PROCESSOR', 'EQUIPMENT', 'UNKNOWN', 'PLACE']
    """
    text = feature.lower()
    parts = re.findall(r"[a-z0-9]+", text)
    if not _PLACE.isdisjoint(re.findall(r"[a-z]+", text)):
        return Meaning.PLACE
    says_gpu = not _GPU_WORD.isdisjoint(parts)
    # After another word, as in sw-a10, a short model is rather a place.
    if any(GPU_MODEL.fullmatch(part) and (says_gpu or part == parts[0] or len(part) > 3) for part in parts):
        return Meaning.GPU_MODEL
    if says_gpu:
        return Meaning.GPU_DETAIL
    is_prefixed = len(parts) > 1 and parts[0] == "cpu"
    if is_prefixed or any(map(_PROCESSOR.fullmatch, parts)) or _NUMBERED_PROCESSOR.match(text):
        return Meaning.PROCESSOR
    return Meaning.EQUIPMENT if _PART.fullmatch(text) else Meaning.UNKNOWN
