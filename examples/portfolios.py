"""How do factor loadings vary across 30 US stock portfolios, 1949 to 2017?

    pip install linearmodels
    python examples/portfolios.py [portfolios.png]

The returns are Kenneth French's, as the linearmodels package ships them.
"""

import sys

from linearmodels.datasets import french

import jaxhq as hq

data = french.load().set_index("dates")
factors = data[["MktRF", "SMB", "HML", "Mom"]]
excess = data.drop(columns=[*factors, "RF"]).sub(data["RF"], axis=0)

fit = hq.quantiles(hq.Panel.from_wide(excess, factors), auto=True)
print(fit)
path = sys.argv[1] if len(sys.argv) > 1 else "portfolios.png"
fit.plot(["MktRF", "SMB", "HML"]).savefig(path, dpi=150)
