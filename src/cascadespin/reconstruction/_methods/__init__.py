"""The methods of reconstruction. Each is one module here, and one line of `METHODS`."""

from cascadespin.reconstruction._methods.base import Method
from cascadespin.reconstruction._methods.fit import Fit
from cascadespin.reconstruction._methods.sample import Sample
from cascadespin.reconstruction._methods.solve import Solve

METHODS: dict[str, type[Method]] = {"solve": Solve, "fit": Fit, "sample": Sample}
