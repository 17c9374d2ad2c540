"""The thresholds of the termination criteria, but for those that ``kkt`` shares with compiled code.

An ulp is a unit in the last place.
"""

from ..linalg._basics import EPS

PROBE = 1e-3  # the relative move that measures a slope: local, yet long enough to see past a double root
DIRECTIONS = 4  # of such moves, after which a slope is seldom underestimated tenfold
LEAST_SLOPE = 1e-6  # of |F|/|x|: the unit of a constant equation, which a multiplier may balance
LARGE_VARIABLE = 1e3  # beyond this, a variable's error counts in proportion to it,
LONGEST_MOVE = 1e-5  # up to LONGEST_MOVE·s, with s as in RUNAWAY, so that a diverging x gains nothing by its size
SMALL_VARIABLE = 0.1  # below this, a variable that cannot be zero is measured against its own size
NEAR_ZERO = 1e-3  # smaller variables may make up an equation of a larger one only down to this part of its slope
PROPORTION = 0.1  # a response to half a move that is further than this from half is curvature or rounding
SUM_MOVE = 1e3  # times tol: the sum of the equations may ask for this much, as an ill-conditioned problem does
NEARER = 1e-2  # the ratio of successive distances from a bound at which F is sampled
POLE_GROWTH = 1.5  # F's changes between those samples grow by more than this at a pole, but stay equal in a logarithm

SUM_ULPS = 32  # units in the last place that a sum of terms may lose
LARGE_TERMS = 1e4  # an equation with smaller terms gets no allowance for rounding
AT_REST = 1e-11  # once a run has ended, this backward error waives the residual, since a long solve rounds that much
NOISE_PROBE = 1e-7  # the relative move that finds the size of an equation's terms
NOISE_DIRECTIONS = 6  # of such moves, after which large terms have seldom cancelled in all
RUNAWAY = 1e4  # estimates of rounding cap ‖x‖ at RUNAWAY·s, with s = max(1, ‖x0‖ + the residual at x0 for the step 1/L)
DATA_RANGE = 100  # times its unit: a variable beyond this is far from its data
NEAR = 0.2  # of the terms: a warm start that misses by more gets units of its own
SETTLED = 1e-4  # of x: a Newton method that still takes longer steps goes on, since the problem may be ill-conditioned
NEGLIGIBLE = 1e-6  # of its unit: a variable this near a bound, or zero, is also tried there
SAFE_DIGITS = 1e-6  # differences that are coarser than this, relatively, cannot even measure a slope
DIFFERENCE_NOISE = 20  # how far the noise in a numerical gradient can exceed its typical error

UNRESISTED = 0.01  # a push that moves its variable to within this part of the full distance meets no constraint
PROJECTION_RADIUS = 10  # times the size of x: projecting a point from further onto a large set is a hard linear program
STEP_RATIO = 1e3  # between the steps at which equations of different sizes are balanced in turn
BALANCING_STEPS = 30  # projected gradient steps in the search for the least move
BALANCING_PATIENCE = 4  # the most of them without a gain of a tenth
EDGE_HALVINGS = 40  # of the segment on which an equation becomes flat, which find the place to twelve digits
EDGE_ROUNDS = 4  # the most such places that are sought

CONSTANT = 1e-10  # a slope below this part of the size of f is rounding
SCALE_MOVE = 0.1  # the relative move after which the size of f is measured again
CANCELLATION = EPS  # the relative error of a residual that subtracts two points

NEAREST_FACTOR = 34  # times √precision: the accuracy of "nearest", whose error is about ε + precision/ε
NEAREST_COARSEST = 1e-4  # what is claimed of "nearest" under the least exact subproblems
