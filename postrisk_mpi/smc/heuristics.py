"""The sampler's tuning constants, each with its reason.

Each heading names the program in benchmarks/ whose figures would show that the constants under it are wrong.
Most are round numbers, chosen for the reason given and not optimised. A change to any but those of the last
section changes the bits of results. Defaults that a case file can override are in `settings`.
"""

# == Sizes of the levels: accuracy.py 1d-55k 1d-550k field alive
DEFAULT_BUDGET = 100_000  # minutes with a fast model, and enough for a few per cent on small problems
DEFAULT_PARTICLES = 400  # if steps are given but no size: ten times the paper's, so that one run is of use
RUNS_PER_PARTICLE = 1000  # of a budget, where the particles must be fixed: about 50 levels of 20 steps
FEWEST_CHAINS, MOST_CHAINS = 24, 20_000  # fewer give no usable error bar; more gain less than longer chains
MOST_PARTICLES, MOST_STATE_NUMBERS = 200_000, 50_000_000  # keep a population that we size under 400 MB
PRIOR_SHARE, PRIOR_SHARE_WITH_DATA = 1 / 12, 1 / 50  # of the budget: about that of one later level
FIRST_STEPS = 8.0  # the guess at the steps that decorrelate a chain, until a level has measured them
FEWEST_STEPS, MOST_STEPS = 4.0, 64.0  # bounds on that measurement, which is noisy near correlations 0 and 1
DECORRELATED = 0.3  # the correlation with its start at which a chain counts as decorrelated: about 1 / e
LEAST_CORRELATION = 0.05  # a measured correlation below this is noise
WASTE_FREE_LENGTH, PLAIN_LENGTH = 2.0, 1.5  # in decorrelation times; longer if every state is used
MOST_PLAIN_STEPS = 40  # a chain that keeps only its last state wastes the others
TEMPERING_SHARE = 0.3  # of the budget, if a hazard follows: the levels of the tail add most of the error
MOST_EXPONENT_SHARE = 20.0  # an exponent gets at most 1 / this of the budget, as their number is a guess
LEVELS_AFTER_TEMPERING = 60.0  # over its share, tempering leaves enough for so many more levels of its size
POSTERIOR_LEVELS = 4.0  # without a hazard the last exponent is the result, and gets the runs of so many
FIRST_TAIL_LEVELS = 12.0  # with one, it is the first of about so many levels: 1e-6 at the default discard
LAST_WALK_SHARE = 0.01  # of the budget: the walk after the last threshold only spreads out the realisations
ALIVE_ROUNDS_PER_LEVEL = 3.0  # the alive filter's guess: a third of the draws reach the next level

# == Choice of targets: paper.py, and accuracy.py plane plateau alive
BISECTIONS = 24  # find the log of an exponent's rise to 4e-5, far finer than the CESS can be measured
PLATEAU_BELOW = 4  # ties form a plateau if they leave fewer than 1 / this of the wanted survivors
PLATEAU_LEVELS = 8  # spent searching a plateau: bounds the cost where there is no way off it
MOST_ALIVE_ROUNDS, MOST_EMPTY_ROUNDS = 1000, 100  # of N draws at a level, with some and with no survivor
CURVE_SHARES = (0.99, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01)  # a smooth plot

# == Choice and tuning of kernels: accuracy.py field field-pcn, and informed.py
ACCEPTANCE = 0.3  # the paper's target
INFORMED_ACCEPTANCE, INFORMED_POWER = 0.4, 0.6  # its error grows as the step squared, so it is tuned gently
FIRST_STEP_SIZE = 0.6  # long, since the first target is close to the prior
STEP_FACTORS = (0.25, 2.0)  # bound one level's change of a step size, as its acceptance is noisy
SHORTEST_JUMP = 0.02  # a jump's step moves the rest of the state, and cannot make up for a poor mixture
LONGEST_LOCAL_STEP = 0.7  # a longer local step is only another jump
CYCLE = 16  # turns in a cycle of kernels: one pCN step in so many costs little, and guards against a bad fit
CYCLE_OFFSET = 5  # each level starts so much further on; coprime with CYCLE, so short walks use every kernel
MOST_SECANT_TURNS = 12  # of a learned kernel's cycle: the mixture's acceptance must still be measured
JUMPS_PREFERRED = 0.25  # times the local acceptance: an accepted jump is worth about four local steps
SCALE_POWER = 0.25  # the random walk's log scales go this part of the way to the spread, which is noisy
SCALE_RATIOS = (0.25, 4.0)  # bound the spread over the scale, as a collapsed population has no spread
INFORMED_OBSERVATIONS = 64  # each costs an adjoint solve at every step
INFORMED_RANKS = (16, 64)  # bounds on its directions, two for each observation: each step takes an SVD
INFORMED_DRAWS = (4, 32)  # bounds on the prior draws that find them, at about eight gradients a direction
INFORMED_NUMBERS = 20_000_000  # in those draws' Jacobians: 160 MB on one rank
SECANT_OBSERVATIONS, SECANT_NUMBERS = 1000, 5_000_000  # every rank holds the Jacobian: at most 40 MB
MOST_SECANTS = 400  # a level may have twice as many, and the regression's cost goes as their cube
SECANT_DIRECTIONS = 128  # each costs two passes over the state at every step

# == The slopes move: black_box.py, and accuracy.py field
SLOPES_ACCEPTANCE, SCORE_ACCEPTANCE = 0.25, 0.5  # about the best for a walk in many directions, and in one
LONGEST_AXIS_STEP = 0.5  # a fresh draw along the data's axes doubles the cost of the model's curvature
SCORE_STEP_RATIO = 2.5  # the score's step is at most so many times the rest's, so that tuning shortens both
SCORE_EVERY = 4  # one step in so many is along the score alone: the rest of the state needs the others
USEFUL_SCORE_STEP = 0.3  # if that step must be shorter, the slope is poor, and it gets one turn in a cycle
SLOPES_TEMPERING = 0.25  # of an early exponent's usual runs: it mixes fast, and the tail needs them more
SCORE_MARGIN = 0.02  # deviations by which the level is taken to be further off, so that a tie can move
FARTHEST_LEVEL = 10.0  # deviations: a level beyond cuts nothing off, and an infinite one cannot be used
SCALE_DISTANCES = (0.01, 1000.0, 26)  # least, greatest and count, in spreads: from a logarithm to a line
FEWEST_SCORE_SECANTS, MOST_SCORE_SECANTS = 8, 500  # of a level: the regression's cost goes as their cube
SCORE_ROUNDS = 3  # of that regression, each favouring the components that stood out in the last
LEAST_EXPLAINED = 0.1  # of the variance of the score's secants: a slope that predicts less is not followed

# == The learned mixture: accuracy.py plane parabola four-branches 1d-55k
LEARNED_BY_DEFAULT, LARGEST_LEARNED = 300, 500  # unknowns: the regression's cost goes as their cube
LEARNED_PARTICLES = 100  # at least, or the folds are too small to fit
PARTICLES_PER_UNKNOWN, STATES_PER_UNKNOWN = 5, 10  # for the regression; states of one chain count for less
FULL_RANK = 24  # the most dimensions of a mixture: each component has their square of parameters
TRAINING_POINTS = 4000  # rank 0 fits alone while the others wait
FOLDS = 4  # each fit sees three quarters of the particles, and costs four fits
STUDENT_DOF = 10  # tails heavier than the target's keep the weights bounded; must be even
COMPONENTS = (2, 4, 8, 16, 32)  # tried in turn, each by splitting the one before
POINTS_PER_PARAMETER, LEAST_GAIN = 3, 0.01  # a split needs so many points a mean, and nats a held-out point
EM_ROUNDS, FRINGE_ROUNDS = 8, 3  # a proposal need not converge, and both start from a close fit
POOLED_POINTS = 0.5  # a dimension: the weight of the pooled covariance, which keeps small components regular
WIDE_SHARE, WIDE_WIDTH = 0.03, 1.5  # one wide component covers what the fit has missed
TAIL_SHARE = 0.25  # of the weight, for copies stretched towards the hazard: the next levels lie there
TAIL_SHIFT, TAIL_WIDTH = 2.0, 2.5  # their place and width in deviations of the score, whose tail is long
FRINGE_SHARE, FRINGE_WEIGHT = 0.4, 30.0  # for copies fitted where the mixture is thin; the cap on a point
CURVED_AXES, CUBIC_AXES = 10, 3  # curvature comes from the widest axes, and the terms grow as their square
POINTS_PER_TERM = 12  # held-out folds alone allow too many terms, as the folds share ancestors
FARTHEST = 4.0  # deviations at which coordinates are clipped, or a polynomial of polynomials would explode

# == Screens: screening.py, and accuracy.py 1d-55k
CALIBRATION_CHAINS = 48  # enough for a median, and their runs of the screen are extra
SCREEN_ACCEPTANCE = 0.1  # below this, the screen costs more steps than it saves
UNSCREENED_EVERY = 8  # one step in so many goes the other way, so that a wrong screen cannot trap a chain
SOFT_EDGE_REACH = 8.0  # widths at which the screen's soft edge is cut off: the weight there is 3e-4
SOFT_EDGE_SHARE = 3.0  # the edge is at most 1 / this of the median excess, or chains drift below the level
EMULATE_BELOW, ENOUGH_JUMPS = 4000, 0.45  # particles and jump acceptance above which no emulator is needed

# == Bridge sampling: accuracy.py 1d-55k 1d-550k linear, fringes.py and peers.py
BRIDGE_SHARE = 0.08  # of the budget, for the posterior and each of up to two milder thresholds
LAST_BRIDGE_SHARE, BRIDGE_WALK_SHARE = 0.3, 0.35  # for the rarest, the main answer; its walk's part of that
LEVELS_SHARE = 0.25  # of the runs left: the levels get at least this, or a bridge has no hazard to measure
MILDER_BRIDGE_SHARE = 0.25  # of the runs left: the most for a bridge that further levels must follow
BRIDGE_DRAWS = 16  # for each particle, without a budget: about the cost of one level
LEAST_JUMP_ACCEPTANCE, LEAST_OVERLAP = 0.03, 0.4  # below these the mixture is too poor to beat the product
RENEWING_STEP = 0.9  # a draw renews the state outside the subspace too, so jumps must have done so
ROULETTE_BELOW = 1e-3  # draws of less weight seldom get their quantity computed, as they hardly count
REMOTE_WEIGHT = 10.0  # times the mean weight: the mixture is far too thin at such a particle
UNSEEN_PER_REMOTE = 0.6  # unseen over seen remote mass; fringes.py finds 0.3 to 0.95 on five posteriors
DISAGREEMENT = 5.0  # standard errors between bridge and product; wide, as both errors are estimates

# == The search's share of the budget: reliability.py, and accuracy.py for its cost where it finds nothing
SEARCH_DRAWS_SHARE, MODE_DRAWS_SHARE = 0.03, 0.4  # of the budget, for wide draws; of those, again for modes
USEFUL_DRAWS, MOST_DRAWS_SHARE = 200, 0.06  # a small budget gives up to this share to reach so many draws
FEWEST_DRAWS, MOST_DRAWS = 10, 20_000  # fewer rule out nothing; more add little to how far out they reach
SEARCH_SHARE = 0.2  # of the budget, kept for the last search if no bridge follows: adds a tenth to the error
EARLY_SEARCH_SHARE = 0.15  # of the runs left: the most for a search that further levels must follow
UNBUDGETED_SEARCH_SHARE = 0.2  # of the runs so far, where no budget is given
PATIENCE, MORE_PATIENCE = 0.7, 2.5  # times the draws: the runs that may lead to nothing; more with no bridge
HELD_FOR_DRAWS = 0.4  # of the runs left: kept from fitting the regions that the particles had found
MEASURING_SHARE = 0.2  # of the runs after the draws: kept from following hits, to measure what was found
EVIDENCE_DRAWS = 2  # times the wide draws, to measure the posterior's modes: about 2 % error
SEARCH_NUMBERS = 2_000_000  # in the states that one rank holds of those of all: 16 MB
SMALLEST_SAMPLE, LARGEST_SAMPLE = 12, 2000  # of those states: to have a spread; to see a share of 0.5 %
LARGEST_FOLLOWED = 1000  # unknowns: following a hit costs several model runs for each, and a dense factor
MOST_MEASURED_NUMBERS = 10_000_000  # in the draws that measure the regions: 80 MB on rank 0

# == The search's wide draws: reliability.py
WANTED_HITS = 100  # in a half-space as likely as the answer: a corner, or a tenth of that, still gets some
NEAREST_HITS, FARTHEST_HITS = 1.4, 1.8  # deviations to that half-space, once widened
WIDEST_SCALE = 3.0  # beyond it models fail, or reach the hazard for reasons that never matter
PRIOR_SCALE = 2.5  # for other modes: one 5 deviations out is then at 2
MOST_HITS, DRAWS_PER_HIT = 200, 8  # that are examined: each costs up to JOIN_TRIES runs
KNOWN_POINTS, JOIN_TRIES = 32, 2  # so few that a region with hardly any particles is examined as unknown
VALLEY_DEPTH = 3.0  # standard errors by which a prediction halfway may lie outside those at the ends
ASTRAY_MISFIT = 3.0  # times the misfit that widening gives a linear model: such a draw has left the data
MODE_SAMPLE, MOST_MINOR_MODES = 128, 4  # states that give a mode's spread to 6 %; modes that share the draws
CONFIDENCE = 0.95  # of bounds, as of intervals
TELLING_HITS, TELLING_SHARE = 2, 0.15  # hits, and their part of a half-space's: a corner leaves about so many
FALSE_ALARMS = 3  # in a row, after which the hits that are left are taken for the same
UNUSUAL_SHARE = 0.15  # a score that only this share of the posterior exceeds is a sign that levels follow
WIDENED_FAILURES = 0.003  # a probability of failing that a thousand runs of the posterior would show
COUNTED_FAILURES = 20  # among the posterior's runs: they give their own probability to a quarter

# == The search's descent to a region's most probable point: reliability.py
DIFFERENCE_STEP = 0.01  # prior deviations: well above the rounding of a solver in single precision
LEAST_VARIANCE = 1e-10  # of the largest: the prior's directions below it are rounding
LARGEST_CHANGE = 1e100  # in an output: larger ones are overflows
GRADIENT_ROUNDS, DRAW_ROUNDS = 10, 8  # at most; a plane takes two, and a corner one more for each face
SETTLED, SETTLED_BY_DRAWS = 0.1, 0.3  # gains in log density too small to change the weights' spread
NEAR_FACE, BEHIND_FACE = 0.5, 0.02  # deviations: within which a face can have stopped a line; to stay inside
FARTHEST_FACE = 100.0  # deviations: a plane beyond is the rounding of a flat quantity
LINE_ROUNDS, LINE_POINTS = 3, 5  # find a line's best point to a part in 125, with five ranks at work
BEYOND_AIM = (1.0, 1.03, 1.06, 1.1, 1.2, 1.4, 1.8)  # times its distance, since a plane is only a guess
CORRECTIONS, LONGEST_CORRECTION = 2, 3.0  # of a point that has left the data; in prior deviations
DRAWS_PER_UNKNOWN, LEAST_DESCENT_DRAWS = 3, 60  # of a round: each tells one bit of a face's direction
FIRST_SPREAD, MOST_SHRINKING = 1.5, 0.7  # a draw so wide often makes up for a step of this part of the way
FEWEST_HITS = 5  # with fewer, the region is narrow, and the draws' spread is halved
LOGISTIC_ROUNDS, LOGISTIC_PENALTY = 10, 0.05  # Newton steps; the penalty keeps separable points finite

# == The search's importance sampling: reliability.py
PILOT_DRAWS, PRECISE_PILOT = 300, 0.04  # the least share of effective draws that can replace the particles
PILOT_SHARE, SMALLEST_PILOT = 0.125, 60  # of a small search's runs; these tell a half-space to a third
WIDER_FRAME, WIDER_FRAME_SHARE = 2.5, 0.4  # for a posterior that curves away from the linear model
FITTING_ROUNDS, GOOD_PILOT = 6, 0.1  # at most; until this share is effective, where a half-space has 0.15
WHOLE_FIT, FITTED_DRAWS = 8, 20.0  # unknowns that need no gradients to choose from; draws that a fit rests on
DRAWS_PER_DIRECTION, NEW_DIRECTION = 30, 0.03  # more in a round; a gradient's part outside the span so far
CONCAVE_SHARE, ROUND_WIDTH = 0.05, 2.0  # of the hits, cut off by a tangent plane; the first width then
ROUND_START = 0.5  # of the way from the origin to the most probable point: corners must still be hit
FINDING_SHARE = 0.45  # of the runs, to find regions before any is fitted: a fit costs as much as ten finds
LEFT_TO_PARTICLES = 0.2  # of the mass: if the densities miss more, a bridge is to measure it
SHARE_BEFORE_BRIDGE = 0.25  # of the runs left, to measure new regions if a bridge may do it again
FITTED_WIDTH, FITTED_SHARE = 1.15, 1.5  # a little wider than the fit; its weight beside the safe shape's 1
HOPELESS = 0.1  # times the least share: a first pilot can be so much too low, and is not fitted below it
USUAL_QUANTILE, STRAY_WEIGHT = 0.95, 20.0  # of a pilot's weights; so many times that is of another region
WORTH_FITTING = 0.5  # of the mass: if the first pilots miss more, fitted ones will not beat a bridge
LARGEST_LOG_WEIGHT = 300.0  # so that its square is finite
NEW_BEYOND, ALWAYS_NEW = 3.0, 10.0  # standard errors, or a factor, by which a pilot must exceed the particles
LEAST_WAY_SHARE, LEAST_MODE_SHARE = 0.003, 0.02  # to be taken up: about the error of a bridge; of the product
CONFIRMED_SHARE = 0.03  # of the particles: a pilot that covers fewer more than the earlier ones adds nothing
ROUGH_DRAWS, ROUGH_SHARE = 30.0, 0.1  # warn if fewer effective draws have measured more than this share
MOSTLY_DRAWN = 0.9  # of an estimate: the chains' mixing then no longer matters
EVIDENCE_DOF = 10.0  # of the evidence's variance, which is rough unless it was measured
CURVE_REACH, CURVE_GAIN_ERROR = 30.0, 0.5  # times the largest weight, for milder levels; that part's error

# == Distinct ways: reliability.py
CLEAR_GAP = 5.0  # distance of two groups over their spread: halves of a ring give 4.1, ways at 90 degrees 6
KEPT_GAP = 4.0  # below it, two groups are joined again: halves of a normal give 2.7
GAP_BLOCKS, FEWEST_IN_GROUP = 16, 8  # of neighbours, dealt to the two halves in turn; in each half
PREDICTED_AXES = 10  # of the predictions, in which gaps are looked for too: they show narrow directions
EMPTY_SHARE = 0.2  # of the smaller group: a quarter of the way between them must hold fewer points
GAP_GUESSES, GAP_ROUNDS = 3, 6  # starts of each kind, and iterations: a clear gap needs few
MOST_WAYS, REALISATIONS = 12, 6  # more ways describe nothing; the realisations fill a page

# == Error bars and warnings: accuracy.py, whose coverage and warnings they decide
DEPTHS = (0, 1, 2, 4, 8, 16, 32, 64)  # of families: doubling covers any mixing time at little cost
FEWEST_FAMILIES = 4.0  # a variance from fewer is too noisy
GENEALOGY_ENTRIES = 1_000_000  # chains times generations: every rank holds them, in 16 MB
ENOUGH_REPEATS = 5  # for their spread alone to give the interval: fewer can agree by luck
MAX_FAILED, MAX_FAILED_IN_TAIL = 0.05, 0.8  # a level beside a failing region loses up to half of its runs
ROUGH_COV = 0.5  # beyond it, the interval spans a factor of seven
FEW_ANCESTORS = 5  # just above FEWEST_FAMILIES, where the single run's error bar loses its deep families
MIXING_COMPONENTS, MIXING_CHAINS = 12, 2000  # measure a correlation to 0.02, at a cost that cannot grow
STUCK_MOVED, STUCK_LEVELS = 0.5, 0.1  # warn if under half of the chains moved at over a tenth of the levels
SLOW_TEMPERING = 0.6  # e-foldings of correlation in the later exponents: less has not halved it
SLOW_QUANTITY, SLOW_STATE = 0.3, 0.2  # the same for each e-folding of the probability, to refill the tail
FAST_QUANTITY = 3.0  # a quantity renewed so fast owes little to the slow components

# == Passes to a target accuracy, and the forecast of the cost: accuracy.py target 1d-paper
PILOT_RUNS = 20_000  # a fifth of the default budget: cheap, but with an error bar to plan by
PASS_MARGIN, PASS_GROWTH = 1.25, 10.0  # aim past a noisy variance, but grow at most tenfold at a time
MOST_PASSES, MOST_RUNS = 200, 100_000_000  # end a run whose target cannot be reached
FORECAST_NATS = 14.0  # the forecast assumes a probability of one in a million
FORECAST_EXPONENTS = 40.0  # at a CESS of 0.9, as on the paper's 1D example; goes as 1 / sqrt(1 / cess - 1)

# == The ranks that a case can keep busy: busy_ranks.py
FORECAST_FURTHER_STEPS = 6  # beside the levels: the prior, the quantities, the search and the bridges
FORECAST_GUIDED_STEPS = 15  # twice a guided run's rounds, as it makes about half of the planned real runs
MOST_GUIDED_STEPS = 35  # the same, if its states are too large for one level's runs to wait for the next
RUNS_PER_BUSY_RANK = 7.0  # in a step: at its end a rank waits for about 1.7 runs
CHAINS_PER_BUSY_RANK = 1.5  # with fewer, the slowest chain sets the time of a level
SECONDS_PER_BUSY_RANK = 0.04  # in a step: four times what the ranks need to meet and resample

# == The MCMC baseline: paper.py
TUNING_STRETCHES, SAMPLING_STRETCHES = 40, 20  # enough to tune step sizes; a progress line every 5 %
FIRST_EXPONENT = 1e-6  # the burn-in starts close to the prior, even with precise data
MOST_SAMPLES, STORED_SAMPLES = 10_000, 2000  # of a chain, as each costs a quantity; of all, in the results
STRETCH_NUMBERS = 20_000_000  # in the states of a stretch: 160 MB
MCMC_CURVE_SHARES = (0.99, *CURVE_SHARES[2:], 0.003, 0.001)  # chains have more samples, so it goes further
HIGHEST_R_HAT = 1.1  # the customary limit

# == Batches and work stealing: native.py, memory.py, two_ranks.py and fault_campaign.py
BATCH_NUMBERS = 500_000  # in the states of one batch: 4 MB, so that temporary arrays stay small
SCALE_COLUMNS = 64  # summed at a time for the random walk's scales, for the same reason
QUICK_SECONDS, TICK_SECONDS = 5e-4, 0.05  # a model this quick gets batches this long, to hide Python's cost
BLOCK_GROWTH = 4  # over the last batch: one that was quick by chance holds up a stop for only so many runs
SCREENED_SECONDS = 1.0  # the length of a screened batch: a screen is quick even where the model is not
TURN_SECONDS = 5e-3  # chains with slower ticks take turns: a turn costs about a fiftieth of that
CONTROL_TRIES, MOST_OPINIONS = 2, 3  # one failure may be chance; hosts that are asked, as each costs a run
MOST_OVERTURNED = 3  # failures in a row that another host overturns: one may be a file that a cleaner removed
STOLEN_SHARE = 1 / 3  # of the waiting chains; a rank that took half would often finish last
