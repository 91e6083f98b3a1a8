"""How the errors are correlated, over time and across units. Each measure is taken once a call.

`measure.py` takes them all, and is the place to start. They answer different questions:

    scores       how strong is the correlation in each term?    for any first step
    residuals    is there any at all?                           tests that hold their size
    halves       how much noise does it leave?                  whatever the errors are
    serial       how is that noise shared among the units?      a model of the errors
    bias         does it bias each unit's own estimate?         from the halves too
"""
