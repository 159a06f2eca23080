"""The sampler's tuning constants. The comment above each group says what they are, and why.

Each heading names the program in benchmarks/ whose figures would show that the constants under it are wrong.
Most are round numbers, chosen for the reason given and not optimised. A change to any but those of the last
section changes the bits of results. Defaults that a case file can override are in `settings`.

A *deviation* is a standard deviation. A *number* in a limit on memory takes 8 bytes.
"""

# == Limits that several parts share: accuracy.py, reliability.py and memory.py
# The most particles, and numbers in their states, that the program chooses. They keep a population to 400 MB.
MOST_PARTICLES = 200_000
MOST_STATE_NUMBERS = 50_000_000
# The most numbers in the informed move's first Jacobians, or in a stretch of the MCMC baseline (160 MB).
HELD_NUMBERS = 20_000_000
# The most numbers in a sample that one rank gathers from all, or in a request of the search (16 MB).
SEARCH_NUMBERS = 2_000_000
# Bounds on a sample that stands for all particles. The smallest still has a spread. The largest shows a share
# of 0.5 %, and measures a correlation to 0.02.
SMALLEST_SAMPLE = 12
LARGEST_SAMPLE = 2000
# The most unknowns or secants in a regression, whose cost goes as their cube.
LARGEST_REGRESSION = 500
# Fewer points than this give no slope, and form no group.
FEWEST_POINTS = 8
# So many independent draws give a mean or a probability to about a quarter.
ENOUGH_DRAWS = 20
# The rounds in which a fit is repeated with weights from its last result. Few will do, as it starts close.
REWEIGHTING_ROUNDS = 3
# The deviations kept between a point and the hazard's boundary, so that a point on it counts as inside.
BOUNDARY_MARGIN = 0.02
# A model's output, or a change in one, that is larger than this is taken for an overflow.
LARGEST_CHANGE = 1e100
# The confidence of upper bounds is the same as that of intervals.
CONFIDENCE = 0.95

# == Sizes of the levels: accuracy.py 1d-55k 1d-550k field alive
# The model runs of a case that gives no size. A fast model takes minutes, and a small problem gets an error
# of a few per cent.
DEFAULT_BUDGET = 100_000
# The particles of a case that gives steps but no size. Ten times the paper's make a single run useful.
DEFAULT_PARTICLES = 400
# Where the particles must be fixed, each gets this much of the budget: about 50 levels of 20 steps.
RUNS_PER_PARTICLE = 1000
# The chains of a level. Fewer give no usable error bar, and more gain less than longer chains would.
FEWEST_CHAINS = 24
MOST_CHAINS = 20_000
# The draws from the prior get about the share of the budget that one later level gets.
PRIOR_SHARE = 1 / 12
PRIOR_SHARE_WITH_DATA = 1 / 50
# A chain counts as decorrelated once its correlation with its start has fallen to about 1 / e.
DECORRELATED = 0.3
# The steps that this takes: a guess until a level has measured them, and bounds on the measurement, which is
# noisy near correlations of 0 and 1.
FIRST_STEPS = 8.0
FEWEST_STEPS = 4.0
MOST_STEPS = 64.0
# A measured correlation below this is noise.
LEAST_CORRELATION = 0.05
# A chain's length in decorrelation times. A plain chain wastes all states but its last, so it is shorter than
# a waste-free one, and its steps are limited.
WASTE_FREE_LENGTH = 2.0
PLAIN_LENGTH = 1.5
MOST_PLAIN_STEPS = 40
# Tempering's share of the budget if a hazard follows. The levels of the tail add most of the error.
TEMPERING_SHARE = 0.3
# One exponent gets at most the budget over this, because the number of exponents is only a guess.
MOST_EXPONENT_SHARE = 20.0
# Once tempering has overrun its share, each exponent leaves enough runs for so many levels of its own size.
LEVELS_AFTER_TEMPERING = 60.0
# Without a hazard the last exponent gives the result, and so gets the runs of this many levels.
POSTERIOR_LEVELS = 4.0
# With a hazard it is the first of about this many, which reach 1e-6 at the default discard.
FIRST_TAIL_LEVELS = 12.0
# The walk after the last threshold only spreads out the realisations, so it gets little of the budget.
LAST_WALK_SHARE = 0.01
# The alive filter plans on the guess that a third of its draws reach the next level.
ALIVE_ROUNDS_PER_LEVEL = 3.0

# == Choice of targets: paper.py, and accuracy.py plane plateau alive
# So many bisections find the log of an exponent's rise to 4e-5, far finer than the CESS can be measured.
BISECTIONS = 24
# Tied scores form a plateau if the wanted survivors are over this many times the particles above them.
PLATEAU_BELOW = 4
# The levels that search a plateau. This bounds the cost where there is no way off it.
PLATEAU_LEVELS = 8
# The alive filter gives a level up after so many rounds of N draws, or sooner if none has had a survivor.
MOST_ALIVE_ROUNDS = 1000
MOST_EMPTY_ROUNDS = 100
# The probabilities at which the posterior's particles begin the exceedance curve: enough for a smooth plot.
CURVE_SHARES = (0.99, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01)

# == Choice and tuning of kernels: accuracy.py field field-pcn, and informed.py
# Step sizes are tuned towards the paper's acceptance.
ACCEPTANCE = 0.3
# The first step size is long, since the first target is close to the prior.
FIRST_STEP_SIZE = 0.6
# Bounds on the factor by which one level changes a step size, because its acceptance is noisy.
STEP_FACTORS = (0.25, 2.0)
# A jump's step size moves only the rest of the state, so a shorter one cannot make up for a poor mixture.
SHORTEST_JUMP = 0.02
# A longer local step is only another jump.
LONGEST_LOCAL_STEP = 0.7
# The turns in a cycle of kernels. One pCN step in so many costs little, and guards against a bad fit.
CYCLE = 16
# Each level starts so many turns further on. It is coprime with CYCLE, so that short walks use every kernel.
CYCLE_OFFSET = 5
# Jumps get most turns if their acceptance exceeds this times that of local steps: one is worth about four.
JUMPS_PREFERRED = 0.25
# The random walk's log scales go only this part of the way to the particles' spread, which is noisy. The
# spread over the scale is first bounded, because a collapsed population has no spread.
SCALE_POWER = 0.25
SCALE_RATIOS = (0.25, 4.0)
# The informed move's target acceptance. Its error grows as the step squared, so it is tuned gently: the
# factor on its step size is raised to this power.
INFORMED_ACCEPTANCE = 0.4
INFORMED_POWER = 0.6
# It is chosen only up to so many observations, since each costs an adjoint solve at every step.
INFORMED_OBSERVATIONS = 64
# Bounds on its directions, of which it wants two for each observation. Every step takes an SVD in them.
INFORMED_RANKS = (16, 64)
# Bounds on the prior draws that find those directions, at about eight gradients for each.
INFORMED_DRAWS = (4, 32)
# Every rank holds the secant move's Jacobian, or the slopes move's two, so their rows and the numbers of each
# (40 MB) are limited.
SECANT_OBSERVATIONS = 1000
SECANT_NUMBERS = 5_000_000
# The secants that a level records from each half of its chains. The regression's cost goes as their cube.
MOST_SECANTS = 400
# The most directions of the secant move. Each costs two passes over the state at every step.
SECANT_DIRECTIONS = 128

# == The slopes move: black_box.py, and accuracy.py field
# Target acceptances: about the best for a walk in many directions, and for one along the score alone.
SLOPES_ACCEPTANCE = 0.25
SCORE_ACCEPTANCE = 0.5
# The longest step along an axis that the data narrow. A fresh draw would double the cost of curvature.
LONGEST_AXIS_STEP = 0.5
# The step along the score is at most this times that of the rest, so that tuning shortens both.
SCORE_STEP_RATIO = 2.5
# One step in SCORE_EVERY is along the score alone, as the rest of the state needs the others. If that step
# must be shorter than USEFUL_SCORE_STEP, the slope is poor, and it gets one turn in a cycle.
SCORE_EVERY = 4
USEFUL_SCORE_STEP = 0.3
# An early exponent gets this share of its usual runs. The move mixes fast, and the tail needs them more.
SLOPES_TEMPERING = 0.25
# The tail begins with a walk on the posterior that gets this share of its runs. That is more than a level's,
# because the score is renewed most slowly where no level confines it.
SETTLING_SHARE = 0.125
# The chains of that walk and of the last exponent are this many times as long as others. They must forget the
# few ancestors from stage one in their slowest directions too, which the measured correlation does not show.
SETTLING_LENGTH = 2.0
# A level that is more deviations away cuts nothing off, and an infinite distance cannot be used.
FARTHEST_LEVEL = 10.0
# The least and greatest distance, in spreads, that is tried for straightening the score, and their count.
# They range from a logarithm to a line.
SCALE_DISTANCES = (0.01, 1000.0, 26)
# A slope that predicts less of the variance of the score's secants is not followed.
LEAST_EXPLAINED = 0.1

# == The learned mixture: accuracy.py plane parabola four-branches 1d-55k
# It is chosen only up to so many unknowns, since its regression's cost goes as their cube.
LEARNED_BY_DEFAULT = 300
# It needs so many particles, or the folds are too small to fit. Its regression also needs some for each
# unknown, and more if they are states of the same chains.
LEARNED_PARTICLES = 100
PARTICLES_PER_UNKNOWN = 5
STATES_PER_UNKNOWN = 10
# The most dimensions of a fitted density. Each component has their square of parameters.
FULL_RANK = 24
# The most points in a fit, since rank 0 makes it while the others wait. So many particles need no emulator.
TRAINING_POINTS = 4000
# With four folds, each fit sees three quarters of the particles, and a level costs four fits.
FOLDS = 4
# The components' degrees of freedom, which must be even. Tails heavier than the target's bound the weights.
STUDENT_DOF = 10
# The numbers of components that are tried, each by splitting those before. A split needs so many points for
# each parameter of the means, and must gain so many nats for each held-out point.
COMPONENTS = (2, 4, 8, 16, 32)
POINTS_PER_PARAMETER = 3
LEAST_GAIN = 0.01
# The rounds of EM after a split. It starts from a close fit, and a proposal need not converge.
EM_ROUNDS = 8
# The pooled covariance counts for so many points a dimension in each component, to keep small ones regular.
POOLED_POINTS = 0.5
# One wide component covers what the fit has missed: its share, and its width over that of the particles.
WIDE_SHARE = 0.03
WIDE_WIDTH = 1.5
# Copies of the components are stretched towards the hazard, where the next levels lie. These are their share,
# and their shift and added width in deviations of the score, whose tail is long.
TAIL_SHARE = 0.25
TAIL_SHIFT = 2.0
TAIL_WIDTH = 2.5
# Further copies are fitted where the mixture is too thin: their share, and the cap on one point's weight.
FRINGE_SHARE = 0.4
FRINGE_WEIGHT = 30.0
# The axes with quadratic and with cubic terms. Curvature comes from the widest, and the terms multiply fast.
CURVED_AXES = 10
CUBIC_AXES = 3
# Each term needs so many distinct points. Held-out folds alone allow too many, as the folds share ancestors.
POINTS_PER_TERM = 12
# The deviations at which coordinates are clipped, or a polynomial of polynomials would explode.
FARTHEST = 4.0

# == Screens: screening.py, and accuracy.py 1d-55k
# The chains that calibrate a screen. They are enough for a median, and their runs of the screen are extra.
CALIBRATION_CHAINS = 48
# Below this acceptance a screen costs more steps than it saves, and most steps then do without it.
SCREEN_ACCEPTANCE = 0.1
# One step in so many goes the other way, so that a wrong screen cannot trap a chain.
UNSCREENED_EVERY = 8
# The soft edge of a screen's subset is cut off at so many widths, where its weight is 3e-4.
SOFT_EDGE_REACH = 8.0
# That width is at most the particles' median excess over this, or chains would drift below the level.
SOFT_EDGE_SHARE = 3.0
# A mixture whose jumps are accepted this often needs no emulator.
ENOUGH_JUMPS = 0.45

# == Bridge sampling: accuracy.py 1d-55k 1d-550k linear, fringes.py and peers.py
# Shares of the budget: for the bridge of the posterior and of each of up to two milder thresholds, and for
# that of the rarest, which is the main answer. The walk before that one takes its part of what is left.
BRIDGE_SHARE = 0.08
LAST_BRIDGE_SHARE = 0.3
BRIDGE_WALK_SHARE = 0.35
# The levels get at least this share of the runs that are left, or a bridge would have no hazard to measure.
LEVELS_SHARE = 0.25
# The most of the runs left for a measurement that is not the last: a bridge that further levels must follow,
# or the search's draws in a new region that a bridge may measure again.
INTERIM_SHARE = 0.25
# Without a budget, a bridge makes so many draws for each particle, which cost about as much as a level.
BRIDGE_DRAWS = 16
# With a lower acceptance of jumps, or less overlap, the mixture is too poor to beat the levels' product.
LEAST_JUMP_ACCEPTANCE = 0.03
LEAST_OVERLAP = 0.4
# A draw renews the state outside the subspace too, so jumps tell its acceptance only above this step size.
RENEWING_STEP = 0.9
# A draw of less weight hardly counts, and so only seldom gets its quantity computed.
ROULETTE_BELOW = 1e-3
# A particle with this many times the mean weight is *remote*: the mixture is far too thin there.
REMOTE_WEIGHT = 10.0
# The unseen remote mass over the seen. fringes.py finds 0.3 to 0.95 on five posteriors.
UNSEEN_PER_REMOTE = 0.6
# The standard errors between bridge and product that give a warning: many, as both errors are estimates.
DISAGREEMENT = 5.0

# == The search's share of the budget: reliability.py, and accuracy.py for its cost where it finds nothing
# The share of the budget for wide draws. A small budget gives up to the larger share, to reach USEFUL_DRAWS.
SEARCH_DRAWS_SHARE = 0.03
MOST_DRAWS_SHARE = 0.06
USEFUL_DRAWS = 200
# Fewer wide draws rule out nothing, and more add little to how far out they reach.
FEWEST_DRAWS = 10
MOST_DRAWS = 20_000
# The search for modes makes this share of those draws. It measures the modes with EVIDENCE_DRAWS times as
# many as it made, which leaves an error of about 2 %.
MODE_DRAWS_SHARE = 0.4
EVIDENCE_DRAWS = 2
# The share of the budget for the last search, if no bridge follows. It adds a tenth to the levels' error.
# Without a budget, every search gets this share of the runs so far.
SEARCH_SHARE = 0.2
# The most of the runs left for a search that further levels must follow.
EARLY_SEARCH_SHARE = 0.15
# Following hits in vain may take this times the runs of the wide draws. It may take MORE_PATIENCE times as
# many again if no bridge would use the runs.
PATIENCE = 0.7
MORE_PATIENCE = 2.5
# Shares of the runs left that are kept for the measuring draws: while hits are followed, and while the
# regions that the particles had found are fitted.
MEASURING_SHARE = 0.2
HELD_FOR_DRAWS = 0.4
# With more unknowns no hit is followed. That costs several model runs for each, and a dense factor.
LARGEST_FOLLOWED = 1000
# The most numbers in the measuring draws, which rank 0 holds (80 MB).
MOST_MEASURED_NUMBERS = 10_000_000

# == The search's wide draws: reliability.py
# Draws are widened until so many would hit a half-space that is as likely as the answer. A corner, or a tenth
# of that probability, then still gets some. The half-space always ends up between these deviations away.
WANTED_HITS = 100
NEAREST_HITS = 1.4
FARTHEST_HITS = 1.8
# With more widening, models fail, or reach the hazard for reasons that never matter.
WIDEST_SCALE = 3.0
# The widening of the prior in the search for modes. It brings a mode that is 5 deviations out to 2.
PRIOR_SCALE = 2.5
# A hit costs up to JOIN_TRIES model runs to examine. So only one is kept for so many draws, up to a limit.
DRAWS_PER_HIT = 8
MOST_HITS = 200
# A hit is tried with the nearest JOIN_TRIES of KNOWN_POINTS particles. These are so few that a region with
# hardly any particles is examined as an unknown one.
KNOWN_POINTS = 32
JOIN_TRIES = 2
# The standard errors beyond which the search takes a difference as real: in a prediction, or in a mass.
SIGNIFICANT = 3.0
# A draw has left the data if its misfit is this many times what the widening gives a linear model.
ASTRAY_MISFIT = 3.0
# The states kept of each mode give its spread to 6 %. Few minor modes are kept, as all share the draws.
MODE_SAMPLE = 128
MOST_MINOR_MODES = 4
# Hits point to a further way if there are so many, and this share of a half-space's, as a corner would leave.
TELLING_HITS = 2
TELLING_SHARE = 0.15
# After so many false alarms in a row, the hits that are left are taken for false alarms too.
FALSE_ALARMS = 3
# A score that only this share of the posterior exceeds is a sign that the levels would follow.
UNUSUAL_SHARE = 0.15
# A higher probability of failing would have shown in a thousand runs of the posterior.
WIDENED_FAILURES = 0.003

# == The search's descent to a region's most probable point: reliability.py
# The step of finite differences, in prior deviations: well above the rounding of a single-precision solver.
DIFFERENCE_STEP = 0.01
# Directions with less than this share of the largest variance are rounding.
LEAST_VARIANCE = 1e-10
# The most rounds with gradients, and with draws. A plane takes two, and a corner one more for each face.
GRADIENT_ROUNDS = 10
DRAW_ROUNDS = 8
# Those rounds end at these gains in log density, which are too small to change the weights' spread.
SETTLED = 0.1
SETTLED_BY_DRAWS = 0.3
# The deviations within which a face can have stopped a line, and beyond which a plane is only the rounding
# of a flat quantity.
NEAR_FACE = 0.5
FARTHEST_FACE = 100.0
# Three rounds of five points find a line's best point to a part in 125, and keep five ranks at work.
LINE_ROUNDS = 3
LINE_POINTS = 5
# A plane is only a guess at a face, so points are also tried at these multiples of the aim's distance.
BEYOND_AIM = (1.0, 1.03, 1.06, 1.1, 1.2, 1.4, 1.8)
# A point that has left the data is moved back at most so many times, each by up to so many prior deviations.
CORRECTIONS = 2
LONGEST_CORRECTION = 3.0
# A round makes so many draws for each unknown, since a draw tells only one bit of a face's direction.
DRAWS_PER_UNKNOWN = 3
# Its draws are centred up to MOST_SHRINKING of the way to the origin. Their first spread often makes that up.
MOST_SHRINKING = 0.7
FIRST_SPREAD = 1.5
# With fewer hits in a round the region is narrow, and the spread is halved.
FEWEST_HITS = 5
# The Newton steps of the logistic regression for a face. The penalty keeps it finite if the points separate.
LOGISTIC_ROUNDS = 10
LOGISTIC_PENALTY = 0.05

# == The search's importance sampling: reliability.py
# The draws of a *pilot*, which measures one region roughly. A small search gives it a share of its runs, but
# never fewer than measure a half-space to a third. A round of the descent has at least as many.
PILOT_DRAWS = 300
PILOT_SHARE = 0.125
SMALLEST_PILOT = 60
# Shares of a pilot's draws that are effective. With the first, its density can replace the particles. With
# the second it needs no more fitting, as a half-space has only 0.15.
PRECISE_PILOT = 0.04
GOOD_PILOT = 0.1
# The factor by which a first pilot can be wrong. A region that is this much too small to matter is not
# fitted, and one with this many times the particles' mass is always new.
PILOT_ERROR = 10.0
# Some draws are wider along the data's axes, for a curved posterior: their factor, and their weight.
WIDER_FRAME = 2.5
WIDER_FRAME_SHARE = 0.4
# A fitted shape is drawn a little wider than the fit, with this weight beside the safe shape's 1.
FITTED_WIDTH = 1.15
FITTED_SHARE = 1.5
# The most rounds of a fit. Each makes a pilot's draws, and so many more for each direction that is fitted.
FITTING_ROUNDS = 6
DRAWS_PER_DIRECTION = 30
# So few unknowns are all fitted. With more, a gradient adds a direction if this part of it is new.
WHOLE_FIT = 8
NEW_DIRECTION = 0.03
# A region is concave if a tangent plane cuts off this share of the hits. Its fit then starts with this width,
# and this part of the way from the origin to the most probable point, so that corners are still hit.
CONCAVE_SHARE = 0.05
ROUND_WIDTH = 2.0
ROUND_START = 0.5
# The share of the runs for finding regions before any is fitted. A fit costs as much as ten finds.
FINDING_SHARE = 0.45
# A bridge is to measure the mass if the first pilots miss more of it than WORTH_FITTING, as fitted ones will
# then not beat the bridge, or if the fitted ones miss more than LEFT_TO_PARTICLES.
WORTH_FITTING = 0.5
LEFT_TO_PARTICLES = 0.2
# A draw belongs to another region if its weight is STRAY_WEIGHT times this quantile of the pilot's weights.
USUAL_QUANTILE = 0.95
STRAY_WEIGHT = 20.0
# Log weights are capped, so that the weights' squares are finite.
LARGEST_LOG_WEIGHT = 300.0
# The least share of the mass for a way or a mode to be taken up: about the error of a bridge, and of the
# levels' product.
LEAST_WAY_SHARE = 0.003
LEAST_MODE_SHARE = 0.02
# A pilot adds nothing unless it covers this share of the particles beyond those of the earlier pilots.
CONFIRMED_SHARE = 0.03
# There is a warning if fewer effective draws than this have measured more than this share of the estimate.
ROUGH_DRAWS = 30.0
ROUGH_SHARE = 0.1
# Once draws have measured this share of an estimate, the chains' mixing no longer matters.
MOSTLY_DRAWN = 0.9
# The degrees of freedom of the evidence's variance, which is rough unless it was measured.
EVIDENCE_DOF = 10.0
# A new way's gain at milder levels comes from draws of up to CURVE_REACH times the largest weight inside it.
# They cover less and less of the way there, so that gain has this relative error.
CURVE_REACH = 30.0
CURVE_GAIN_ERROR = 0.5

# == Distinct ways: reliability.py
# A *gap* is the distance of two groups over their spread. A cut needs CLEAR_GAP: the halves of a ring have
# 4.1, and ways at right angles 6. It is undone below KEPT_GAP: the halves of a normal have 2.7.
CLEAR_GAP = 5.0
KEPT_GAP = 4.0
# Neighbouring particles form so many blocks, which are dealt in turn to the fitted and the held-out half.
GAP_BLOCKS = 16
# Gaps are also looked for in so many axes of the predictions, which show the narrow directions.
PREDICTED_AXES = 10
# Some quarter of the way between two groups must hold fewer points than this share of the smaller.
EMPTY_SHARE = 0.2
# The starts of each kind in looking for a gap, and the iterations from each. A clear gap needs few.
GAP_GUESSES = 3
GAP_ROUNDS = 6
# More ways would describe nothing, and so many realisations fill a page.
MOST_WAYS = 12
REALISATIONS = 6

# == Error bars and warnings: accuracy.py, whose coverage and warnings they decide
# The generations that families go back. Doubling covers any mixing time at little cost.
DEPTHS = (0, 1, 2, 4, 8, 16, 32, 64)
# A variance from fewer families is too noisy. With no more ancestors than this, a run warns.
FEWEST_FAMILIES = 4.0
# The most chains times generations in the family tree, which every rank holds (16 MB).
GENEALOGY_ENTRIES = 1_000_000
# From so many repeats on, their spread alone gives the interval. Fewer can agree by luck.
ENOUGH_REPEATS = 5
# The share of runs that may fail by default. A level beside a failing region loses up to half of its runs.
MAX_FAILED = 0.05
MAX_FAILED_IN_TAIL = 0.8
# Sound data get the warning that they conflict with the prior so seldom. It is the chance of four deviations.
CONFLICT_CHANCE = 3e-5
# A larger relative error gives a warning, as the interval then spans a factor of seven.
ROUGH_COV = 0.5
# The components of the state whose correlation is measured: few, so that the cost cannot grow.
MIXING_COMPONENTS = 12
# Chains are stuck if under STUCK_MOVED of them moved, at over STUCK_LEVELS of the levels.
STUCK_MOVED = 0.5
STUCK_LEVELS = 0.1
# Chains are slow if the later exponents cut their correlation by fewer factors of e, and so did not halve it.
SLOW_TEMPERING = 0.6
# The same in the tail, for each factor of e in the probability: the quantity and the state need so many to
# refill the tail. A quantity that is renewed as fast as FAST_QUANTITY owes little to the slow components.
SLOW_QUANTITY = 0.3
SLOW_STATE = 0.2
FAST_QUANTITY = 3.0
# The slopes move's chains lag if they keep this correlation: they take half the steps that decorrelate.
LAGGING = DECORRELATED**0.5

# == Passes to a target accuracy, and the forecast of the cost: accuracy.py target 1d-paper
# The model runs of the first pass. A fifth of the default budget is cheap, but gives an error bar to plan by.
PILOT_RUNS = 20_000
# The variance is noisy, so the next pass aims past the target, but has at most ten times the runs so far.
PASS_MARGIN = 1.25
PASS_GROWTH = 10.0
# These end a run whose target cannot be reached.
MOST_PASSES = 200
MOST_RUNS = 100_000_000
# Minus the log of the probability that forecasts assume, which is one in a million.
FORECAST_NATS = 14.0
# The exponents of the paper's 1D example at a CESS of 0.9. Their number goes as 1 / sqrt(1 / cess - 1).
FORECAST_EXPONENTS = 40.0

# == The ranks that a case can keep busy: busy_ranks.py
# The steps beside the levels: the prior, the quantities, the search and the bridges.
FORECAST_FURTHER_STEPS = 6
# The steps of a guided run: twice its rounds, as it makes about half of the planned real runs. It has up to
# MOST_GUIDED_STEPS if its states are too large for one level's runs to wait for the next.
FORECAST_GUIDED_STEPS = 15
MOST_GUIDED_STEPS = 35
# A busy rank needs so many model runs in a step, since it waits for about 1.7 runs at the step's end.
RUNS_PER_BUSY_RANK = 7.0
# With fewer chains for each rank, the slowest chain sets the time of a level.
CHAINS_PER_BUSY_RANK = 1.5
# It also needs this much work in a step: four times what the ranks take to meet and resample.
SECONDS_PER_BUSY_RANK = 0.04

# == The MCMC baseline: paper.py
# The stretches of the burn-in are enough to tune step sizes. The later ones give a progress line every 5 %.
TUNING_STRETCHES = 40
SAMPLING_STRETCHES = 20
# The burn-in starts at this exponent, which is close to the prior even with precise data.
FIRST_EXPONENT = 1e-6
# Chains are thinned to about so many samples each, since a sample costs a quantity.
MOST_SAMPLES = 10_000
# Chains have more samples than the posterior has particles, so their exceedance curve goes further.
MCMC_CURVE_SHARES = (0.99, *CURVE_SHARES[2:], 0.003, 0.001)
# The customary limit, above which chains have not converged.
HIGHEST_R_HAT = 1.1

# == Batches and work stealing: native.py, memory.py, two_ranks.py and fault_campaign.py
# The most numbers in the states of one batch (4 MB), and the components for which the random walk's scales
# are summed at a time. Both keep temporary arrays small.
BATCH_NUMBERS = 500_000
SCALE_COLUMNS = 64
# A model that takes under QUICK_SECONDS gets batches that last TICK_SECONDS, to hide Python's cost.
QUICK_SECONDS = 5e-4
TICK_SECONDS = 0.05
# A screened batch lasts this long, since a screen is quick even where the model is not.
SCREENED_SECONDS = 1.0
# A batch is at most this times the last. One that was quick by chance then holds up a stop only briefly.
BLOCK_GROWTH = 4
# Chains with slower ticks take turns. A turn costs about a fiftieth of this.
TURN_SECONDS = 5e-3
# An idle rank takes this share of another's waiting chains. One that took half would often finish last.
STOLEN_SHARE = 1 / 3
# A host gets so many tries at a set that has worked before, since one failure may be chance.
CONTROL_TRIES = 2
# The most other hosts that are asked about a failure, since each costs a model run.
MOST_OPINIONS = 3
# A host is excluded once others overturn so many of its failures in a row. One may be due to a lost file.
MOST_OVERTURNED = 3
