import pickle

import awkward as ak
import numpy as np
import pytest
from toys import decay, double_chain, single_chain, top_pair

from cascadespin import Config, Detector, Topology, observables
from cascadespin.analysis._config.loading import built_in
from cascadespin.errors import ConfigError
from cascadespin.events import COMPONENTS, flat, make_events, make_objects, momenta
from cascadespin.observables import catalogue, evaluate


def records(p, **charges):
    return ak.zip(
        {name: momenta(*v, charge=charges.get(name, 1)) for name, v in p.items()}, depth_limit=1
    )


def without_events(found):
    return {name: o for name, o in found.items() if o.kind != "other_pt"}


def test_single_chain_is_split_by_the_charge_of_the_near_lepton():
    found = catalogue(single_chain())
    assert (found["cos_helicity_plus"].bins, found["cos_helicity_plus"].range) == (20, (-1, 1))
    charge = np.tile([1, -1], 5)
    p4 = records(decay(single_chain(), 10), near=charge)
    values = evaluate(without_events(found), p4)
    cosine = flat(np.cos(observables.helicity_angle(p4.near, p4.Z)))
    expected = {
        "cos_helicity_plus": np.where(charge > 0, cosine, np.nan),
        "cos_helicity_minus": np.where(charge < 0, cosine, np.nan),
        "cos_helicity_signed": charge * cosine,
        "cos_decay_far": np.cos(observables.helicity_angle(p4.far, p4.Y, p4.Z)),
        "mass_near_far": (p4.near + p4.far).mass,
        "pt_Z": p4.Z.pt,
        "phi_near_photon": observables.plane_angle(p4.X, p4.near, p4.photon, p4.Y),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(flat(values[name]), flat(value), atol=1e-9)


@pytest.mark.parametrize("reverse", [False, True])
def test_top_pairs_use_the_leptons_and_the_top_whatever_the_order_of_the_config(reverse):
    tables = top_pair().to_dict()
    if reverse:
        tables["topology"]["decays"].reverse()
    topology = Topology.from_dict(tables)
    p4 = ak.unflatten(records(decay(topology, 6)), [1, 0, 5])
    values = evaluate(catalogue(topology), p4)
    leptons = (p4.lp, p4.top, p4.lm, p4.antitop)
    cosines = observables.spin_cosines(*leptons)
    expected = {
        "cos_production": np.cos(observables.production_angle(p4.top, p4.antitop)),
        "cos_opening": np.cos(observables.opening_angle(*leptons)),
        "cos_opening_jets": np.cos(observables.opening_angle(p4.b, p4.top, p4.bbar, p4.antitop)),
        "pair_mass": (p4.top + p4.antitop).mass,
        "triple_product": observables.triple_product(p4.top, p4.lp, p4.lm, p4.top + p4.antitop),
        **{f"cos_{axis}_lp": cosines[f"{axis}1"] for axis in "krn"},
        **{f"cos_{axis}_lm": cosines[f"{axis}2"] for axis in "krn"},
    }
    for name, value in expected.items():
        assert ak.num(values[name]).tolist() == [1, 0, 5]
        np.testing.assert_allclose(flat(values[name]), flat(value), atol=1e-9)


def test_double_chain_opens_between_the_jets_and_fills_both_chains():
    found = catalogue(double_chain())
    p4 = ak.unflatten(records(decay(double_chain(), 2)), [1, 1])
    values = evaluate(found, p4)
    for name, tag in (("cos_opening", "b"), ("cos_opening_leptons", "near")):
        angle = observables.opening_angle(p4[f"{tag}1"], p4.Z1, p4[f"{tag}2"], p4.Z2)
        np.testing.assert_allclose(flat(values[name]), np.cos(flat(angle)), atol=1e-9)
    filled, weights = found["pt_Z"].entries(values, ak.Array([[1.0], [3.0]]))
    np.testing.assert_allclose(filled.to_numpy(), np.c_[flat(p4.Z1.pt), flat(p4.Z2.pt)])
    assert weights.tolist() == [[0.5, 0.5], [1.5, 1.5]]


@pytest.mark.parametrize("name", built_in())
def test_defaults_hold_their_events_and_ignore_the_labels_of_like_particles(name):
    topology = Config.load(name).topology
    found = pickle.loads(pickle.dumps(without_events(catalogue(topology))))
    beams = topology.total_momentum
    whole = beams and np.outer(beams.value.parts, np.ones(200))
    free = {"Zprime": 800, "X": 200, "H": 125, "Wstar": 30, "Zstar": 25, "Z": 91.2, "top": 172.5}
    p = decay(
        topology, 200, masses={k: v for k, v in free.items() if not topology.mass(k)}, whole=whole
    )

    def entries(renaming):
        values = evaluate(found, records({name: p[image] for name, image in renaming.items()}))
        return {k: np.sort([flat(values[c]) for c in o.columns], axis=0) for k, o in found.items()}

    first, *others = map(entries, topology.symmetries)
    for key, observable in found.items():
        low, high = observable.range
        assert np.mean((first[key] < low) | (first[key] > high)) < 0.1, key
        for other in others:
            np.testing.assert_allclose(other[key], first[key], atol=1e-6, err_msg=key)


def test_production_angle_of_like_chains_is_symmetric_and_keeps_its_size():
    p4 = records(decay(double_chain(), 4000))
    cosine = flat(evaluate(catalogue(double_chain()), p4)["cos_production"])
    unsigned = abs(np.cos(flat(observables.production_angle(p4.Z1, p4.Z2))))
    np.testing.assert_allclose(abs(cosine), unsigned, atol=1e-9)
    assert abs(cosine.mean()) < 4 * cosine.std() / np.sqrt(len(cosine))


def test_other_photon_is_the_hardest_accepted_one_left():
    rows = np.array([[100, 0, 0, 100], [0, 60, 0, 60], [0, -300, 9e3, 9005], [-40, 0, 0, 40.0]])
    photons = make_objects([4, 1], dict(zip(COMPONENTS, rows[[0, 1, 2, 3, 0]].T, strict=True)))
    events = make_events({"photons": photons}, {"px": [0, 0], "py": [0, 0]}, level=0)
    p4 = ak.unflatten(records({"photon": rows[[0, 1, 0]].T}), [2, 1])
    wanted = {"other": catalogue(single_chain())["pt_other_photon"]}
    values = evaluate(wanted, p4, events, detector=Detector.load("paper"))["pt_other_photon"]
    np.testing.assert_array_equal(flat(values), [60, 100, np.nan])
    assert evaluate(wanted, p4, events)["pt_other_photon"][0].tolist() == [300, 300]
    with pytest.raises(TypeError, match="needs the events"):
        evaluate(wanted, p4)


def test_users_add_and_rebin():
    specs = {
        "pair_mass": {"bins": 5, "range": [300, 800]},
        "m_ll": {"kind": "mass", "particles": ["lp", "lm"], "label": "dilepton mass"},
    }
    found = catalogue(top_pair(), specs)
    assert found["pair_mass"].axis.edges.tolist() == [300, 400, 500, 600, 700, 800]
    assert found["m_ll"].axis.label == "dilepton mass [GeV]"
    p4 = records(decay(top_pair(), 5))
    np.testing.assert_allclose(flat(evaluate(found, p4)["m_ll"]), flat((p4.lp + p4.lm).mass))


@pytest.mark.parametrize(
    ("name", "spec", "message"),
    [
        ("pair_mas", {"bins": 5}, "Did you mean 'pair_mass'"),
        ("pair_mass", {"bin": 5}, "Did you mean 'bins'"),
        ("pair_mass", {"range": [5, 1]}, "range is empty"),
        ("pair_mass", {"range": [0, float("inf")]}, "finite"),
        ("pair_mass", {"bins": 10**6}, "1000"),
        ("pair_mass", {"particles": ["b"]}, "Add a 'kind'"),
        ("../x", {"kind": "pt", "particles": ["b"]}, "letters, digits"),
        ("x", {"kind": "pt", "particles": ["antitp"]}, "Did you mean 'antitop'"),
        ("x", {"kind": "pt", "particles": ["b"], "charge": 1}, "no meaning"),
        ("x", {"kind": "mass", "particles": ["top", "b"]}, "count twice"),
        ("x", {"kind": "mass", "particles": ["b", "b"]}, "named twice"),
        ("x", {"kind": "opening", "particles": ["b"]}, "takes 2"),
        ("x", {"kind": "opening", "particles": ["b", "lp"]}, "one of each chain"),
        ("x", {"kind": "spin", "particles": ["b"]}, "needs the key 'axis'"),
        ("x", {"kind": "spin", "particles": ["top"], "axis": "k"}, "does not come from"),
        ("x", {"kind": "helicity", "particles": ["b"], "frame": "mother"}, "'top' has no mother"),
        ("x", {"kind": "helicity", "particles": ["b"], "signed": True}, "not measured"),
        ("x", {"kind": "azimuth", "particles": ["Wp", "b", "lp"]}, "span no plane"),
    ],
)
def test_bad_requests_are_refused_by_name(name, spec, message):
    with pytest.raises(ConfigError, match=message) as error:
        catalogue(top_pair(), {name: spec})
    assert str(error.value).startswith(f"observables.{name}: ")


def test_a_name_may_not_shadow_a_column():
    with pytest.raises(ConfigError, match="column 'pt_Z_1'"):
        catalogue(double_chain(), {"pt_Z_1": {"kind": "pt", "particles": ["Z1", "Z2"]}})


def test_odd_particle_names_give_plain_and_distinct_observable_names():
    leptons = {"l/$": {"from": "electrons"}, "l<$": {"from": "muons"}}
    found = catalogue(
        Topology(["A -> B l/$", "B -> C ../x", "C -> N l<$"], ["N", "../x"], leptons, {})
    )
    assert all(name.isidentifier() for name in found)
    assert any(r"l<\$" in observable.label for observable in found.values())
