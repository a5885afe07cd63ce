"""The bias of the corrected D and D3 of top pairs, if the simulation has the wrong spins.

python analyses/top_spin_bias.py [EVENTS]

Top pairs with spin correlations correct pairs with isotropic decays, and the reverse. The two
differ in their spin state and in their W polarisation. Each has EVENTS generated and smeared
events, by default 1.5 million, which take some minutes.
"""

import sys

import cascadespin

events = int(sys.argv[1]) if len(sys.argv) > 1 else 1_500_000
sizes = {f"samples.{name}.events": events for name in ("ttbar", "ttbar_ps")}
config = cascadespin.Config.load("ttbar", sizes)
sums = {name: tally.spin_sums["pair"] for name, tally in cascadespin.run(config).tallies.items()}

for data, simulation in (("ttbar_ps", "ttbar"), ("ttbar", "ttbar_ps")):
    corrected, truth = sums[data].corrected(sums[simulation]), sums[data].truth_level()
    print(f"{data} corrected with {simulation}, less its truth")
    found, true = ([density.inclusive, *density.binned] for density in (corrected, truth))
    for masses, one, other in zip(["all", *truth.mass_ranges], found, true, strict=True):
        print(f"  {masses:12}", *(f"{key}: {one[key] - other[key]!s:18}" for key in ("D", "D3")))
