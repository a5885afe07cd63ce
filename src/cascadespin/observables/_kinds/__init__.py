"""The kinds of observable. One more is a subclass of `base.Kind` and a line in this table."""

from cascadespin.observables._kinds import angles, scales, transverse
from cascadespin.observables._kinds.base import Kind

KINDS: dict[str, type[Kind]] = {
    "helicity": angles.Helicity,
    "production": angles.Production,
    "opening": angles.Opening,
    "angle": angles.Between,
    "spin": angles.Spin,
    "azimuth": angles.Azimuth,
    "triple_product": angles.TripleProduct,
    "collins_soper": angles.CollinsSoper,
    "phi_cp": angles.PhiCP,
    "delta_phi": angles.DeltaPhi,
    "mass": scales.Mass,
    "pt": scales.Pt,
    "other_pt": scales.OtherPt,
    "rapidity": scales.Rapidity,
    "transverse_mass": transverse.TransverseMass,
    "mt2": transverse.MT2,
    "collinear_mass": transverse.CollinearMass,
}
