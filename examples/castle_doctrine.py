"""Did "castle doctrine" laws raise homicide, and did they do so alike in every state?

    pip install causaldata
    python examples/castle_doctrine.py [castle_doctrine.png]

Between 2005 and 2010, 21 US states widened the right to use lethal force in self-defence. The data
are those of Cheng and Hoekstra (2013), Journal of Human Resources 48, from the FBI's Uniform Crime
Reports, as Nick Huntington-Klein's causaldata package ships them.
"""

import sys
import warnings

from causaldata import castle

import jaxhq as hq

states = castle.load_pandas().data

# Each adopting state has its own effect of `post`. The other 29 have none, and inform the year
# effects. These states are all that there are, so the design is deterministic.
warnings.filterwarnings("ignore", "Left out 29 of 50 units")
formula = "l_homicide ~ post | year"
call = {"unit": "sid", "time": "year", "terms": "post", "design": "deterministic"}
variants = {
    "Least squares": {},
    "Net of noise": {"auto": True},
    "With controls": {"auto": True, "pooled": "unemployrt + poverty + l_police"},
    "By population": {"auto": True, "unit_weights": "popwt"},
}
fits = {
    name: hq.moments(formula, states, moments=["mean", "sd"], **call, **options)
    for name, options in variants.items()
}
print(hq.table(fits, {"post": "Effect on log homicides"}))
print("\nThe controls' coefficients:", fits["With controls"].pooled.round(3), sep="\n")

# One to five treated years leave each state's own estimate noisy, so read the spread net of noise.
quartiles = hq.quantiles(formula, states, tau=[0.25, 0.5, 0.75], auto=True, **call)
print(f"\n{quartiles}")
path = sys.argv[1] if len(sys.argv) > 1 else "castle_doctrine.png"
quartiles.plot(kind="units").savefig(path, dpi=150)
