"""What real devices cost against the paper's ideal ones, and what an edge server wins back.

Usage: real_devices.py [DRAWS]. It writes real-devices.png.
"""

import sys

import matplotlib.pyplot as plt

import wpmec_pyomo as wp
from wpmec_pyomo import plots

IDEAL = {
    "harvest_efficiency": 0.6,
    "capacitance": 1e-28,
    "cycles_per_bit": 1000,
    "noise_power": "-60 dBm",
}
REAL = IDEAL | {
    "max_cpu_frequency": "0.3 GHz",
    "max_transmit_power": "20 dBm",
    "circuit_power": "50 uW",
    "harvester": "rational",
    "saturation_power": "4 mW",
}
HELPERS = [{"transmitter_distance": 2, "user_distance": metres} for metres in (1, 2, 3)]
EDGE_SERVER = HELPERS[-1] | {"stored_energy": "1 J", "max_cpu_frequency": "3 GHz"}
CASES = {
    "Ideal devices": {"devices": IDEAL, "helpers": HELPERS},
    "Real devices": {"devices": REAL, "helpers": HELPERS, "snr_gap": "3 dB"},
    "Real, one an edge server": {
        "devices": REAL,
        "helpers": [*HELPERS[:-1], EDGE_SERVER],
        "snr_gap": "3 dB",
    },
}
SHARED = {
    "block_duration": "100 ms",
    "max_power": "30 dBm",
    "bandwidth": "1 MHz",
    "result_ratio": 0.1,
    "antennas": 4,
    "user": {"transmitter_distance": 2},
    "sweep": {
        "parameter": "max_power",
        "values": [f"{level} dBm" for level in range(20, 51, 5)],
        "schemes": ["joint"],
    },
}


def main(draws: int = 1000) -> None:
    figure, axes = plt.subplots(figsize=(4.6, 4), layout="constrained")
    for name, case in CASES.items():
        study = wp.sweep(SHARED | case, draws=draws, workers=1, cross_checks=1)
        plots.plot_sweep(study.summary, axes, labels={"joint": name})
        means = "".join(f"{bits:9.0f}" for bits in study.summary["mean_bits"])
        print(f"{name:26}{means}  {'proved' if study.ok else 'NOT PROVED'}")
    figure.savefig("real-devices.png", dpi=200)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
