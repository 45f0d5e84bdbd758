"""Advice for a word that is not a key: where it belongs, or which key does its job."""

import re
from collections.abc import Collection

from wpmec_pyomo.scenario._errors import suggestion
from wpmec_pyomo.scenario._keys import DEVICES, FADING, FILES, HELPER, KEYS, TASK, TOP, USER

_PLACES = {
    TOP: "at the top, before the first table",
    FADING: "in [fading]",
    DEVICES: "in [devices]",
    USER: "on a user",
    HELPER: "on a helper",
    TASK: "in [task]",
    FILES: "in [channels] or [link_gains]",
}
# The field's words, as patterns for a whole key, and how a scenario says the same.
_ADVICE = {
    r"((edge|mec)_?)?servers?|edge|mec|cloud(let)?|mains": (
        "an edge server is a helper with mains_powered = true"
    ),
    r"h?ap|hybrid_(ap|access_point)|access_points|bs|base_?station": (
        "a hybrid access point is a helper with access_point = true"
    ),
    r"((binary|partial|full)_)?offload(ing)?(_\w+)?|binary|schemes?|baselines?|benchmarks?": (
        "that is a scheme, such as binary or offload-only; "
        "give it to solve, or list it in the schemes of [sweep]"
    ),
    r"((tx|transmit|transmission|transmitter|wpt|beacon|total)_?)?power(_budget)?|p|p_?max": (
        "the transmitter's power is max_power, and a node's radio is capped by max_transmit_power"
    ),
    r"(energy_)?transmitter|(power_)?beacon|et": (
        "the transmitter has no table; its keys max_power and antennas stand at the top"
    ),
    r"harvest_then_transmit|htt|tdma|time_(sharing|shared|switching)|protocol|charging_time": (
        'harvest-then-transmit is charging = "time-shared", and the charging time is optimised'
    ),
    r"fair(ness)?|max_?min|sum_rate|utility": 'objective is "sum" or "max-min"',
    r"weights|priority": "each of the [[users]] has its own weight",
    r"(n|num|number|number_of)_?(users|devices|ues|wds)|ues?|wds?|sensors?|mobiles?": (
        "several users are [[users]] tables, and count repeats one"
    ),
    r"(n|num|number|number_of)_?helpers|k|relays?|peers?": (
        "helpers are [[helpers]] tables, and count repeats one"
    ),
    r"(n|num|number|number_of)_?(antennas?|tx)|n|n_?t": "the transmitter's number is antennas",
    r"t|(time_)?(frame|slot|block)(_(length|duration|time))?|deadline|latency|duration": (
        "the time for everything is block_duration"
    ),
    r"noise(_(psd|density|floor|variance))?|n_?0|sigma_?2?": (
        'the noise is noise_power in [devices], as a power or as in "-174 dBm/Hz"'
    ),
    r"((eh|conversion|harvesting|energy)_)?efficiency|eta|zeta": (
        "that is harvest_efficiency in [devices]"
    ),
    r"kappa|xi|(effective|switched)_capacitance": "that is capacitance in [devices]",
    r"(cpu_?)?(frequency|freq|speed)|f_?max|cpu": (
        "a CPU's frequency is optimised up to max_cpu_frequency, "
        "and the carrier's is part of fading.reference_gain"
    ),
    r"battery(_\w+)?|(initial|residual)_energy": "a node's battery is stored_energy",
    r"non_?linear(_\w+)?|eh_model|energy_harvesting": (
        'nonlinear energy harvesting is harvester = "rational" or "clipped", with saturation_power'
    ),
    r"path_?loss(_\w+)?|alpha": "path loss is reference_gain and exponent in [fading]",
    r"k_?factor|rician|rice|rayleigh": "that is rician_factor in [fading], where 0 is Rayleigh",
    r"distances?": "write transmitter_distance, user_distance or helper_distances, or a position",
    r"(task|data|input)_(size|bits)|workload": "a task's size is bits in [task]",
    r"draws|(channel_)?reali[sz]ations|trials|monte_carlo": (
        "the number of channel realisations is draws in [sweep]"
    ),
}


def field_advice(word: str) -> str | None:
    """How a scenario says what a word of the field means."""
    word = re.sub(r"[\s-]+", "_", word[:100])
    return next((text for words, text in _ADVICE.items() if re.fullmatch(words, word)), None)


def unknown_key(word: str, known: Collection[str]) -> str:
    """Why a word cannot stand among the known keys of a scenario's table."""
    if word in KEYS:
        return "belongs " + " or ".join(_PLACES[place] for place in KEYS[word].places)
    return f"unknown key; {field_advice(word) or suggestion(word, known)}"
