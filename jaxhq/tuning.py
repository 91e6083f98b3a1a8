"""The numbers in deconvolution, and in the measures of its noise, that were set by simulation.

`python -m benchmarks.ablation` switches off each in turn, in a world that needs it. A few guards
stand beside their code and have no ablation, such as `RIDGE` and `MOST_LOST`.
"""

# A test speaks beyond this many standard errors. A call makes several tests for each term.
SIGNIFICANT = 3.0
# A unit beyond this many robust standard deviations takes no part in what is pooled over units.
WILD = 6.0

# A correlation over time has faded if it falls to this within half of a unit's periods.
FADED = 0.15
# The standard deviation of the log of the noise's true size over the errors' model's.
MODEL_ERROR = 0.5
# A first-order correction is off by this share of itself: that of the units' own bias, and that of
# the covariance of the halves' errors.
CORRECTION_ERROR = 0.2
# A regressor trends if a half has this many times the noise: 2 is usual, and a line gives 8.
TRENDING = 4.0
# Estimated variances act as if all were off by this over their degrees of freedom.
VARIANCE_ERROR = 1.0

# The largest precision of the spline's rough part. More would leave out heavy tails.
MOST_SMOOTHING = 20.0
# The prior standard deviation of a and b, the slopes of the precision link.
LINK_SD = 0.5
# The precision link follows a unit's standard error only within this factor of the median one.
NOISE_RANGE = 12.0
# The share of the units that an alternative prior has on one point.
POINT_MASS = 0.75
# A smaller gap between the fitted and the empirical CDF is no misfit, however many units there are.
LEAST_MISFIT = 0.1
# How far the CDF's interval reaches from the plain one towards the far end of Wilson's.
TOWARDS_WILSON = 0.5

# Where variances differ between periods, this share of fitting's pattern can pass for a factor.
LEFT_BY_FITTING = 0.05
# The scores of a biased first step have a correlation across units of up to this over T².
BIASED_SCORES = 2.0
