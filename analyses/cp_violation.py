"""CP violation in top pairs, from a chromo-electric dipole moment of either sign.

python analyses/cp_violation.py

The numbers are at detector level. A detector that treats both charges alike fakes none of them.
"""

import cascadespin
from cascadespin import plotting

samples = {
    f"chromo_edm = {dipole:g}": {
        "process": "ttbar",
        "events": 30_000,
        "role": "data",
        "settings": {"chromo_edm": dipole},
    }
    for dipole in (-0.2, 0, 0.2)
}
config = cascadespin.Config.load("ttbar", {"samples": samples, "spin_density.simulation": None})
tallies = cascadespin.run(config).tallies

for name, tally in tallies.items():
    moments = tally.moments["reconstructed"]
    density = tally.spin_sums["pair"].detector_level()
    print(name)
    print(f"  triple-product asymmetry  {moments.mean('A_triple_product')}")
    print(f"  <sin phi> of the planes   {moments.mean('sin1_phi_planes')}")
    for key in ("C_nr-C_rn", "C_nk-C_kn"):
        print(f"  {key:24}  {density[key]}")

planes = {name: tally.distributions["phi_planes"].normalised() for name, tally in tallies.items()}
figure = plotting.histograms(plotting.Panel(planes, ylabel="Entries, normalised to 10,000"))
print("Wrote", plotting.save(figure, "cp_violation"))
