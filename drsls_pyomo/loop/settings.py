"""Every tuning constant of the loop, with the reason for its value.

A "spread" is a column's standard deviation in the log. The "noise" is that of an output's one-step innovation.
"""

import numpy as np

# Readings
ABSURD = 1e9  # spreads from the logged mean: no arithmetic on such a number means anything
LEAST_NOISE = 1e-6  # spreads: a log without noise still has round-off
SPIKE_NOISES = 10.0  # Laplace noise gets this far once in a million readings
SPIKE_SPREADS = 0.1  # a smaller jump does too little harm to be worth an alarm, however quiet the log was
SPIKE_OVER_LOG = 1.5  # times the log's largest innovation: a tail that the log has shown is no spike
SPIKE_OVER_RECENT, RECENT_FADE = 3.0, 0.8  # nor is one more large innovation, within a few steps of a true one
LASTING_JUMP = 3  # readings: two spikes in a row are rejected, and a true jump waits only two steps
ERROR_CODE_SPREADS = 6.0  # one value that repeats this far from the logged mean is a sensor's error code
FROZEN_REPEATS = 3  # the fewest: a quantised sensor often repeats itself once or twice while it moves
FROZEN_NOISES = 5.0  # standard errors by which the model says that a repeated reading should have moved
FROZEN_PATIENCE = 25  # repeats, whatever the model says, of a sensor that hardly ever repeated itself in the log
RARE_REPEATS = 0.02  # the share of the log's steps that counts as hardly ever

# The estimate
REST_STEPS, REST_NOISES = 3, 5.0  # so early and so large an innovation shows that the plant was not at rest

# Actuators
FOLLOW_SPREADS = 0.1  # an applied input this near to ours has followed it
FOLLOW_PROGRESS = 0.1  # so has one that went this share of the way, as a slow valve does
STUCK_STEPS = 3  # one or two misses may be an operator's nudge
STUCK_MEMORY = 10  # steps of agreement that clear an actuator which has not been seen to move
STUCK_WEIGHT = 1e-3  # what is asked of a stuck actuator is the first to give way to a hard limit
HARD_TOLERANCE = 1e-10  # of a hard limit's size: round-off

# Oscillation
SWING_NOISES = 4.0  # Gaussian noise gets this far once in 15,000 readings
SWING_SPREADS = 0.25  # and some input has to move this far with it, or the loop is not the cause
SWINGS, TURNS = 6, 4  # three whole cycles: the answer to one load or one new set point dies out sooner
CALM_ADAPT = 0.05  # the slowest rate that the tuning tries
CALM_CHARGES = (0.1, 0.3, 1.0)  # on moves, each taken if the one before did not help; above 1 no move would pay
CALM_MOVES = (np.inf, 0.2, 0.05)  # spreads a step, while it lasts: a plan that fears a limit pays any charge
USUAL_RATE = 0.1  # of the inputs' running mean, which has to span a whole cycle to lie in the middle of the swings

# Drift: running means over about 40 steps, which one load step does not fill
DRIFT_RATE = 0.025
DRIFT_CAP = 9.0  # on a squared innovation, in noises, so that a few large ones do not count for many
DRIFT_ON, DRIFT_OFF = 2.5, 1.75  # that mean is 1 +- 0.2 for as long as nothing changes
BIAS_RATE, BIAS_CAP = 0.01, 2.0  # the same for their sign: it takes 100 steps on one side
BIAS_ON = 1.3
MOVE_DOUBT = 0.2  # of a predicted move, which no linear model gets exactly right

# A step's LPs
ROUNDS = 4  # in one step, at most; one is usual
HEADROOM = 1.2  # on the last plan's allowance for model error, which spares most steps a second LP
OVERSHOOT = 1.5  # a bound falls by less than its margin grows
LP_TOLERANCE = 1e-6  # ten times the solvers' own
LARGEST = 1e12  # HiGHS takes numbers far past this for infinity
MOST_BRANCHES = 200  # LPs in the search for levels; one such input takes three, and five take a few dozen

# The plan's prices. A move is cut into parts: where each begins, in spreads, and its share of the charge. The first
# is all but free, so that no error is too small to be worked off. The last has a constant price, so that a large
# change of the set point is not slowed down.
MOVE_EDGES, MOVE_SLOPES = np.array([0.0, 0.005, 0.1]), np.array([0.0, 0.5, 1.0])
# The mean of abs(z + s) over a term's scatter s has the slope P(abs(s) < z). It is cut at these quantiles of abs(s).
# This rounding is what keeps the loop from chasing noise.
ERROR_SHARES = np.array([0.0, 0.3, 0.6, 0.85])
# A plan follows a square more closely than its certificate does, since within one straight piece two equal rooms
# have no reason to share. These knots are 6 % apart, from 1 % of the range on.
PLAN_KNOTS = np.concatenate([[0.0], 2.0 ** np.arange(-11, -7), 1.06 ** np.arange(-79.0, 1)])
TIE_PRICE = 1e-5  # on each part of a move, as a share of what an input can do to the cost: of equal plans, the calmest
UNEVENNESS = 1e-3  # prices differ by up to this share, by a fixed seed, so that every solver finds the same plan
EXCESS_PRICE = 1000  # of eating a margin: for each step of the horizon, as a multiple of the heaviest term's weight
DOUBTFUL_PRICE = 2  # where the input's effect may be noise, a limit still outweighs the set point, but is not forced
PRIORITY_STEP, PRIORITY_SPAN = 1e3, 1e6  # between two priorities, and between all: more would drown in round-off

# The gains
GAIN_MOVE_CHARGE = 0.05  # as a share of what a move can do to the cost: the actuators would clip quick, large ones
LEAST_WEIGHT = 0.05  # of a state that the cost leaves out, as a share of the heaviest one's, so that it cannot wander
LIMITED_WEIGHT = 0.5  # and of one that a limit reads, whose scatter sets its margin

# The margins
MOST_WINDOWS = 600  # every step sorts this many values for each limit
TAIL_WINDOWS = 4  # times the rows that beta needs, for the tail, which is worked out only once
RESAMPLES = 200  # give a standard error to 5 %
CORNERS = 100  # of a given model's error set, which stand for its scatter
MOST_FACTORS = 100  # beyond which the model's error is compressed, with no loss, to keep a step quick

# The tuning. Each list runs from the calmest to the boldest, and a search starts in its middle.
RATES = (0.05, 0.1, 0.2, 0.35, 0.6)
CHARGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
WORTH_IT = 0.99  # a bolder setting has to bring the cost down to this share
TRIAL_PLANTS, TRIAL_WORK = 3, 20_000  # plants x steps x entries of y for one setting, which take about 0.2 s
LARGE_PLAN, HUGE_PLAN = 150, 700  # entries of y. A step's time grows as their square: short trials, and then none
PHASE_HORIZONS, LEAST_PHASE, MOST_PHASE = 3, 20, 100  # steps between a trial's changes: enough to settle
LOAD_SHARE = 0.3  # spreads of an input, which is about 8 % of its range

# Learning. A lesson is the stretch that follows a change in what the loop is asked for, or an oscillation.
NEW_TASK = 0.25  # spreads by which a set point or a limit has to move, and the share by which a price has to
LEAD_STEPS = 20  # before a lesson, kept with it: the lags and the disturbance estimate need a past
LEAST_LESSON, MOST_PATIENCE = 30, 960  # new rows that call for a review.
PATIENCE_GROWTH = 1.4  # after each review that finds nothing, so that reviews of a sound model become rare
MOST_LESSONS, MOST_LOGGED = 3000, 5000  # rows that are kept: more would hardly change a fit
SEEN_PER_UNSEEN, UNSEEN = 8, (30, 240)  # the latest eighth judges a model: at least one lesson, and at most eight
RECENT_LESSONS = (480, 120, 50)  # rows, for a plant that has changed long ago, lately or just now
OWN_ORDERS = 200  # rows that can choose the lags and delays anew. Fewer keep those in use
UNLIKE = 1.5  # times the noise: residuals that scatter less are no reason to try leaving out old rows
NOISIER = 2.0  # a fit whose residuals are this much larger than the noise so far spans a change, and has to wait
PREDICTED_STEPS = 10  # at most, when models are compared: a longer horizon would leave few windows in one lesson
BETTER = 0.75  # of the prediction error of the model in use: a smaller gain is not worth the risk of a change
BETTER_ONCE_POOR = 0.9  # for a loop whose first model has proved poor, by an oscillation or by a better one
CHANGED = 0.7  # and of that of every model with more rows, to show that the plant has changed
NO_WORSE = 0.05  # of the old loop's cost in a trial, which is about how much two trials differ
MODEL_STEPS, MARGIN_STEPS, WORK_SECONDS = 25, 3, 0.1  # a job's time, and a step's share of it: a design takes 2 s
REPLAYED_STEPS = 100  # through a new model: at the slowest rate, its estimate has then forgotten its start
RENEWAL_STEPS = 500  # between two renewals of the margins, unless the innovations drift
LEAST_STEADY = 150  # steps that they come from: the coverage study's shortest log
MOST_STEADY = 10_000  # what the least beta needs
