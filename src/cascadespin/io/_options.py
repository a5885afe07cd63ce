"""The ``[input]`` table of a config: how files are to be read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cascadespin._expressions import Expression, ExpressionText
from cascadespin._tables import Table, validate

KINDS = ("electrons", "muons", "leptons", "taus", "photons", "jets", "bjets")
#: The kinds that join another collection of the events.
COLLECTION_OF = {"electrons": "leptons", "muons": "leptons", "bjets": "jets"}
Campaign = Literal[
    "2016",
    "2016preVFP",
    "2016postVFP",
    "2017",
    "2018",
    "2022",
    "2022EE",
    "2023",
    "2023BPix",
    "2024",
]


_ONE_OR_MORE = BeforeValidator(lambda v: [v] if isinstance(v, str | Mapping | Table) else v)


class _Branches(Table):
    def names(self) -> list[str]:
        """All branches that are read."""
        return [value for _, value in self if isinstance(value, str)]


class Cut(Table):
    """Which objects to keep.

    Those with ``min <= branch <= max``, with this `bit` of the branch set, or for which an
    `expression` over their branches is true.
    """

    branch: str | None = None
    min: float | None = None
    max: float | None = None
    bit: int | None = Field(default=None, ge=0, lt=32)
    expression: ExpressionText | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        bounded = (self.min, self.max, self.bit) != (None, None, None)
        if bool(self.branch) == bool(self.expression) or (self.expression and bounded):
            raise ValueError("give either a branch, with any of min, max and bit, or an expression")
        return self

    def __str__(self) -> str:
        bounds = {">=": self.min, "<=": self.max, "bit": self.bit}
        terms = [f"{word} {value:g}" for word, value in bounds.items() if value is not None]
        return self.expression or f"{self.branch} {' and '.join(terms)}".strip()

    def names(self) -> list[str]:
        """All branches that are read."""
        return list(Expression(self.expression).names) if self.expression else [self.branch or ""]


_CutOrFlag = Annotated[Cut, BeforeValidator(lambda v: {"branch": v} if isinstance(v, str) else v)]


class MomentumBranches(_Branches):
    """The branches of a momentum: (pt, eta, phi) or (px, py, pz), and its energy or mass."""

    pt: str | None = None
    eta: str | None = None
    phi: str | None = None
    px: str | None = None
    py: str | None = None
    pz: str | None = None
    energy: str | None = None
    mass: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = {bool(self.pt), bool(self.eta), bool(self.phi)}
        others = {bool(self.px), bool(self.py), bool(self.pz)}
        if len(given) > 1 or len(others) > 1 or given == others:
            raise ValueError("give either pt, eta and phi, or px, py and pz")
        return self


class TrackBranches(_Branches):
    """A tau's leading track: its share of the tau's pT, and its eta and phi less the tau's."""

    pt_share: str
    delta_eta: str
    delta_phi: str


class ObjectBranches(MomentumBranches):
    """The branches of one kind of object: its momentum, its labels and, for a tau, its decay."""

    charge: str | None = None
    pdg_id: str | None = None
    btag: _CutOrFlag | None = None
    cuts: tuple[_CutOrFlag, ...] = ()
    decay_mode: str | None = None
    charged: MomentumBranches | None = None
    leading_track: TrackBranches | None = None

    def names(self) -> list[str]:
        """All branches that are read."""
        tables = filter(None, (self.btag, *self.cuts, self.charged, self.leading_track))
        return super().names() + [name for table in tables for name in table.names()]

    def decay_names(self) -> list[str]:
        """Those of them that describe a tau's decay."""
        tables = filter(None, (self.charged, self.leading_track))
        return [*filter(None, [self.decay_mode]), *(n for table in tables for n in table.names())]


class MetBranches(_Branches):
    """The branches of the missing pT: (pt, phi) or (px, py), and its covariance if stored."""

    pt: str | None = None
    phi: str | None = None
    px: str | None = None
    py: str | None = None
    cov_xx: str | None = None
    cov_xy: str | None = None
    cov_yy: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not bool(self.pt) == bool(self.phi) != bool(self.px) == bool(self.py):
            raise ValueError("give either pt and phi, or px and py")
        if not bool(self.cov_xx) == bool(self.cov_xy) == bool(self.cov_yy):
            raise ValueError("give all of cov_xx, cov_xy and cov_yy, or none")
        return self


_Tables = Annotated[tuple[ObjectBranches, ...], _ONE_OR_MORE]


class TruthBranches(MomentumBranches):
    """The branches of a generator's particles. `mother` counts from 0, and is negative for none."""

    pdg_id: str
    mother: str
    status: str | None = None


class BranchMap(_Branches):
    """Where a flat ntuple keeps its objects. A kind may have several tables, which are merged."""

    electrons: _Tables = ()
    muons: _Tables = ()
    leptons: _Tables = ()
    taus: _Tables = ()
    photons: _Tables = ()
    jets: _Tables = ()
    bjets: _Tables = ()
    met: MetBranches | None = None
    weight: str | None = None
    truth: TruthBranches | None = None

    @model_validator(mode="after")
    def _labelled(self) -> Self:
        if not all(table.charge or table.pdg_id for table in self.taus):
            raise ValueError("taus need a branch for charge or pdg_id")
        if (
            len({bool(t.charge or t.pdg_id) for t in self.electrons + self.muons + self.leptons})
            > 1
        ):
            raise ValueError(
                "give a charge or pdg_id to all electrons, muons and leptons, or to none"
            )
        for kind, table in self.objects():
            if table.btag and kind != "jets":
                raise ValueError(f"{kind} take no btag; select them with cuts")
            if table.decay_names() and kind != "taus":
                raise ValueError(f"{kind} have no decay_mode or charged part; only taus do")
        named = [bool(table.pdg_id) for table in self.leptons]
        if not all(named) and (any(named) or self.electrons or self.muons):
            raise ValueError("beside others of a known flavour, leptons need pdg_id (11 or 13)")
        return self

    def objects(self) -> list[tuple[str, ObjectBranches]]:
        """Every table of objects, with its kind."""
        return [(kind, table) for kind in KINDS for table in getattr(self, kind)]

    def names(self) -> list[str]:
        """All branches that are read, but for the decay record's."""
        names = [name for _, table in self.objects() for name in table.names()]
        return names + (self.met.names() if self.met else []) + super().names()


class CollectionNames(Table):
    """Names of Delphes or NanoAOD collections, where not the usual ones. "" leaves one out."""

    electrons: str | None = None
    muons: str | None = None
    taus: str | None = None
    photons: str | None = None
    jets: str | None = None
    met: str | None = None
    truth: str | None = None
    tracks: str | None = None


class InputOptions(Table):
    """How to read files: the ``[input]`` table of a config. Every key is optional.

    Attributes
    ----------
    tree : str
        The tree of a ROOT file, where it holds several. ``file.root:tree`` takes precedence.
    collections : mapping
        Delphes or NanoAOD names for ``electrons, muons, taus, photons, jets, met, truth``.
    tagger : str
        The jets' b-tag leaf, such as ``btagDeepFlavB``. Default: the newest in the file.
    working_point : float or {"loose", "medium", "tight"}
        The lowest score of a b-tagged NanoAOD jet.
    campaign : str
        The CMS campaign whose b-tag thresholds apply, such as ``"2017"`` or ``"2022EE"``. Default:
        the one in the file's official name, or else one that the result names.
    btag_bit, tau_bit : int
        The working points of Delphes, as bits of ``BTag`` and ``TauTag``.
    identification : bool
        Whether to apply the default identification of NanoAOD objects.
    overlap_radius : float
        Drop jets within this Delta R of a lepton. Default: 0.4 for identified NanoAOD leptons
        and at hadron level, else 0.
    branches : mapping
        The branch map of a flat ntuple.
    units : {"GeV", "MeV"}
        The unit of a flat ntuple or of collections in memory. Default: GeV, with a refusal of
        momenta that look like MeV.
    level : {"parton", "hadron", "detector"}
        The level of simulation of a flat ntuple or of collections in memory.
    jet_radius, jet_pt_min : float
        The anti-kT radius and the lowest pT in GeV of jets made from a hadron-level record.
    invisible : tuple of int
        PDG ids to count as invisible, beside neutrinos and new neutral particles.
    weight : str
        The branch or named weight that weighs the events, such as ``"Weight.Weight[2]"``.
        Default: the generator's nominal weight.
    keep : tuple of str
        Names or patterns of branches to carry along, in ``events.extra``.
    """

    tree: str | None = None
    collections: CollectionNames = CollectionNames()
    tagger: str | None = None
    working_point: float | Literal["loose", "medium", "tight"] = "medium"
    btag_bit: int = Field(default=0, ge=0, lt=32)
    tau_bit: int = Field(default=0, ge=0, lt=32)
    identification: bool = True
    overlap_radius: float | None = Field(default=None, ge=0)
    branches: BranchMap | None = None
    units: Literal["GeV", "MeV"] | None = None
    level: Literal["parton", "hadron", "detector"] = "detector"
    jet_radius: float = Field(default=0.4, gt=0, le=2)
    jet_pt_min: float = Field(default=15.0, ge=0)
    invisible: tuple[int, ...] = ()
    campaign: Campaign | None = None
    weight: str | None = None
    keep: Annotated[tuple[str, ...], _ONE_OR_MORE] = ()

    @field_validator("campaign", mode="before")
    @classmethod
    def _any_year(cls, value: Any) -> Any:
        known = {name.lower(): name for name in get_args(Campaign)}
        return known.get(str(value).strip().lower().replace("_", ""), value)

    @model_validator(mode="after")
    def _one_weight(self) -> Self:
        if self.weight and self.branches and self.branches.weight:
            raise ValueError("give the weight once, as weight or as branches.weight")
        return self

    @property
    def amendments(self) -> BranchMap:
        """The weight and missing pT that replace those of any layout.

        A branch map without objects amends a known layout. One with objects is a layout itself.
        """
        given = self.branches if self.branches and not self.branches.objects() else BranchMap()
        return given.model_copy(update={"weight": self.weight or given.weight})

    @field_validator("units", "level", "working_point", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        word = str(value).strip().lower()
        return word.replace("gev", "GeV").replace("mev", "MeV") if isinstance(value, str) else value


OptionsLike = InputOptions | Mapping[str, Any] | None


def as_options(options: OptionsLike) -> InputOptions:
    """`options` as a model, with a short message for a mistake."""
    return validate(InputOptions, options or {}, "input")
