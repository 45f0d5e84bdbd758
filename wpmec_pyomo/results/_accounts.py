"""How the devices run under a feasible allocation: rates, airtimes, powers and joules."""

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import COMPUTE, Network

# A solver leaves a rate about the square root of its gap short of a cap that binds.
_AT_A_CAP = 1 - 2e-3


class Accounts:
    """Each table is routes × stages."""

    def __init__(self, network: Network, bits: Array, slots: Array) -> None:
        self.nodes, self.stages = network.nodes, network.routes["stages"]
        self.joules, self.active_seconds, self.rates, self.radiated = np.zeros((4, *slots.shape))
        """The last two are bits a second and watts on the air, while the stage is on."""
        with np.errstate(all="ignore"):
            for r, i in np.argwhere((bits > 0)[:, None] & (self.stages["coefficient"] > 0)):
                stage, load = self.stages[r, i], bits[r]
                self.joules[r, i] = laws.energy(stage, load, slots[r, i])
                self.active_seconds[r, i] = laws.active_seconds(stage, load, slots[r, i])
                self.rates[r, i] = load / self.active_seconds[r, i]
                self.radiated[r, i] = laws.radiated_power(stage, self.rates[r, i])

    def paid_by_each_node(self, table: Array, stages: list[int]) -> Array:
        payers = self.stages["payer"][:, stages].ravel()
        paid = np.bincount(payers, table[:, stages].ravel(), len(self.nodes))
        return np.where(self.nodes["mains_powered"], 0.0, paid)

    def binding_limits(
        self, harvested: Array, spent: Array, charging: float
    ) -> list[tuple[str, ...]]:
        """For each node, the keys of the limits that it runs into."""
        found: list[set[str]] = [set() for _ in self.nodes]
        capped = (self.rates > 0) & (self.rates >= _AT_A_CAP * self.stages["max_rate"])
        for r, i in np.argwhere(capped):
            key = "max_cpu_frequency" if i == COMPUTE else "max_transmit_power"
            found[self.stages["payer"][r, i]].add(key)
        for node, keys, joules, used in zip(self.nodes, found, harvested, spent, strict=True):
            if not used > 0 or used < _AT_A_CAP * (node["stored"] + joules):
                continue
            if node["stored"] > 0:
                keys.add("stored_energy")
            # Saturation binds where a watt more of it would add more than a watt more of ζx.
            share = _AT_A_CAP if node["harvester"] == laws.CLIPPED else 0.5
            if node["harvester"] != laws.LINEAR and joules >= share * charging * node["saturation"]:
                keys.add("saturation_power")
        return [tuple(sorted(keys)) for keys in found]
