"""The guided sampler's tuning constants, each with its reason. See `smc/heuristics.py` for the headings."""

# == The work of a run: guided.py
USUAL_RUNS, GRADIENTS_PER_RUN = 2000, 75  # a usual budget, and the twin's work for each of its runs
USUAL_GRADIENTS = USUAL_RUNS * GRADIENTS_PER_RUN  # what a case without a budget gets
USUAL_COV = 0.1  # about the error that this work leaves at one in a million
SCATTER_COST = 9.0  # twice the normal score of one in a million: the rate at which a probability falls there
FEWEST_GRADIENTS, MOST_GRADIENTS = 30_000, 3_000_000  # the pilots alone take half of that; an error of 2 %
USUAL_LEAPS = 6  # with more steps to a trajectory, the plan grows, up to the usual number of trajectories
GRADIENT_OVERRUN = 8  # times the plan: a twin that is so hard to sample is given up
PLANNED_SHARE = 0.97  # of the gradients that are left: the rest is for the walk that settles the chains
MOST_SIZING_RUNS, FEWEST_RUNS = 5000, 8  # a larger budget improves no correction; fewer runs compare nothing
FEWEST_TWIN_CHAINS, MOST_TWIN_CHAINS = 16, 2048  # fewer give no error bar; more gain less than longer chains
GRADIENTS_PER_PILOT_CHAIN, MOST_PILOT_CHAINS = 2300, 256  # tempering and the pilot then take about a quarter

# == Hamiltonian moves: guided.py
TRAJECTORIES = ((0.5, 0.9), (2.6, 1.7))  # radians by step: a quarter turn if the frame fits, more on a ridge
FIRST_ANGLE, LONGEST_ANGLE, MOST_LEAPS = 0.45, 0.9, 64  # of a step; 6 to a trajectory at first, 2 at best
LONG_LEAPS = 32  # beyond it the work grows no further: chains make fewer moves instead
LEVEL_ANGLE = 0.15  # between the level's kicks: a third of the step that it allows by itself
WIDENING = ((6.0, 20.0), (0.0, 0.75))  # the power of the variance ratios, by their median; valleys have 3
LEADING_RATIOS = 9  # for that median: one or two wide directions are a ridge, which long trajectories follow
STEP_JITTER = ((0.0, 0.1, 1.0), (0.25, 0.8, 1.25))  # quantiles of its factor: short ones leave stiff places
HAMILTONIAN_ACCEPTANCE, STEP_GROWTH = 0.75, 1.25  # above the usual 0.65, as the next target is stiffer
RETRY_BELOW, MOST_RETRIES = 0.3, 4  # a walk that accepts less is made again, with a shorter step
DIVERGED = 1000.0  # an error in the energy from which no trajectory comes back
FRAME_DRAWS, FRAME_DRAWS_PER_DATUM = 96, 6  # give each curvature to about a third, which the kicks make up
MOST_FRAME_DRAWS, FRAME_NUMBERS = 1024, 20_000_000  # the eigenvalues take a second; the draws take 160 MB
GRADIENTS_PER_FRAME_DRAW = 200  # a run has some thirty frames, which then take a seventh of it at most
FRAME_GROWTH = 3  # draws for each direction of the last frame, so that one that had too few grows
DRAWS_PER_FRAME_DIRECTION, LEAST_CURVATURE = 2, 0.1  # further directions are noise, or hardly narrowed
CURVATURE_RANGE = 1e-9  # of the largest: directions below it are not orthogonal enough, by rounding

# == Learning a twin from the model's runs: pest_linear.py, pest_freyberg.py
LEARNING_SHARE, LEARNING_RUNS_PER_UNKNOWN = 0.45, 3  # at most; further runs add little to a linear fit
FIRST_LEARNING_RUNS = 60  # enough to test a Jacobian, and to find the few groups that matter most
LEARNING_GROWTH, LEARNING_OVERSHOOT = 3, 1.6  # of the total in a round; a small last one joins the one before
HARMLESS_SCATTER = 0.05  # of the quantity's spread: the real runs then add under 2 % to the error
WORST_LEARNED_MISMATCH = 4.0  # a variance of the log weights: 2 % of the runs count, as few as in a chain
WORST_LEARNED_SCATTER = 0.45  # normal scores: at one in a million, 1 % of the runs then count
FEWEST_LEARNING_BUDGET = 200  # with fewer runs, the fit and the estimate would both be noise

# == Tempering, and corrections of the twin: guided.py --wrong
TWIN_CESS, TEMPERING_MOVES = 0.5, 3  # only the evidence depends on these, as a longer walk follows
FIRST_ROUND_SHARE, ROUND_SHARE = 0.03, 0.1  # of the runs: to find gross errors; to fit some sixty slopes
MOVES_PER_RUN = 2  # between the states that the model runs on, so that they are nearly independent
MOST_ROUNDS, ROUND_GAIN = 4, 0.6  # leave most runs to the tail; a round must cut the mismatch to this share
HARMLESS_MISMATCH = 0.05  # a variance of the log weights that leaves 95 % of the runs effective
OUTLYING_DISTANCE = 36.0  # times the median squared difference: four deviations even with a single datum
CORRECTION_PENALTIES = (1e-4, 0.01, 0.1, 1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e9)  # from all slopes to none
LEADING_MODES, LAST_COMPONENTS = 48, 16  # on which only the twin's errors may depend; scalars come last
MODE_WEIGHTS = (0.0, 0.3, 1.0, 3.0)  # of those, beside the directions that the data depend on
NEGLIGIBLE_ERROR = 0.01  # of the data's variance: the twin's posterior need not be widened for it
ERROR_INFLATION = 1.5  # times the twin's error variance: 2 gives the evenest weights if that is all noise
FEWEST_EFFECTIVE_RUNS, ROUGH_RUNS = 2.5, 20.0  # in a round, to go on with the twin; to trust an error bar

# == The pilot: guided.py
PILOT_MOVES, PILOT_RUNS_SHARE = 6, 0.01  # at each level: enough to place the next, and to see the hazard
PILOT_SPACING, PILOT_WIDTH = 0.7, 0.6  # normal scores; narrow, since the scale ahead is only extrapolated
MOST_PILOT_LEVELS, ARRIVED_SHARE = 16, 0.4  # one in 1e15 takes 12; of a level, beyond the threshold
LOWEST_KNOT, KNOT_SPACING, HIGHEST_KNOT = -1.5, 0.9, 0.9  # closer knots, or a higher quantile, are noise
WORST_SCATTER = 1.0  # normal scores: the twin's ranks then have a correlation of a half with the model's

# == Real runs that wait for those of later levels: busy_ranks.py --twin
WAITING_NUMBERS = 10_000_000  # of their states, which every rank holds: 80 MB
ERROR_ALLOWANCE = 4.0  # times the twin's error so far; if that is a quarter of the spread, no pilot run waits

# == The levels and the estimate: guided.py
LEVEL_SPACING, LEVEL_WIDTH = 0.75, 0.8  # wider levels lower the variance, but fewer of their states count
LEVEL_MOVES = 20  # of a chain: several times what decorrelates it, and enough chains to keep each pathway
TAIL_RUNS_SHARE = 0.15  # at least, however exact the twin seems: a difference in 1 % of the states shows
NEGLIGIBLE_SHARE = 0.25  # of the twin's sampling error: more real runs would lower the total by under 3 %
MILDER_PRIORITY = 0.25  # of a milder threshold's variance, beside the rarest one's
EVEN_SHARE, TOP_SHARE = 0.2, 0.2  # of the runs: against a twin that misses a pathway; for the realisations
LEAST_SCATTER = 0.1  # normal scores: allowed for in choosing states, as the pilot has few near a threshold
MASS_ROUNDS = 50  # of Newton's method, which takes about four
LARGEST_GUESS_RATIO = 3.0  # between the guess's sum over all states and over the runs: beyond it, too few ran
AGREEMENT = 0.02  # of the real runs: if the twin misjudges fewer, the estimate does not rest on a few of them
CHAIN_GROUPS = 24  # left out in turn: give the variance to 30 %, and hold whole families of chains
CURVE_SPACING = 0.25  # normal scores: a smooth plot
UNFORESEEN_RISE, UNFORESEEN_SCATTERS = 1.5, 4.0  # normal scores; normal errors pass that once in 30,000
TAIL_SCORE, FEWEST_UNFORESEEN = 1.5, 2  # 7 % of the posterior lie above it; one run may be a solver's slip
JUMP, JUMPED_SHARE = 30.0, 0.2  # in the log weight: a misfit of eight errors; of the last level's runs
SHORT_TRAJECTORY = 1.0  # radians: if the most steps turn a state by less, it stays near its start
SLOW_LEVEL = 0.5  # a correlation over half a chain, above which it has not left its start
TWIN_FAILURES = 0.01  # of the trajectories: more show that the target reaches where the twin fails
