"""The guided sampler's tuning constants, each with its reason. See `smc/heuristics.py` for the headings."""

# == The work of a run: guided.py
# A usual budget of real runs, and the twin's gradients for each of them. A case without a budget gets as
# many gradients as the usual one.
USUAL_RUNS = 2000
GRADIENTS_PER_RUN = 75
USUAL_GRADIENTS = USUAL_RUNS * GRADIENTS_PER_RUN
# About the relative error that this work leaves at one in a million.
USUAL_COV = 0.1
# Turns the twin's scatter into a relative error. It is twice the normal score of one in a million.
SCATTER_COST = 9.0
# Tempering and the pilot alone take half of the fewest gradients. The most give an error of 2 %.
FEWEST_GRADIENTS = 30_000
MOST_GRADIENTS = 3_000_000
# Up to this price, in runs of the model, the usual gradients cost less than a calibration. A dearer twin gets
# fewer, down to the share that leaves an error of 15 %.
TRIFLING_PRICE = 0.02
DEAR_TWIN_SHARE = 0.45
# The leapfrog steps of a usual trajectory. With more, the plan grows, so that the trajectories stay as many.
USUAL_LEAPS = 6
# A twin that takes so many times the planned gradients is given up.
GRADIENT_OVERRUN = 8
# The levels get this share of the gradients that are left. The rest is for the walk that settles the chains.
PLANNED_SHARE = 0.97
# Rounds of real runs are shares of the budget, up to a budget beyond which no correction improves.
MOST_SIZING_RUNS = 5000
# Fewer runs in a round compare nothing.
FEWEST_RUNS = 8
# Fewer chains give no error bar. More gain less than longer chains do.
FEWEST_TWIN_CHAINS = 16
MOST_TWIN_CHAINS = 2048
# With one chain for so many gradients, tempering and the pilot take about a quarter of them.
GRADIENTS_PER_PILOT_CHAIN = 2300
MOST_PILOT_CHAINS = 256

# == Weighted draws: guided.py, generated_sites.py, and reliability.py generated --twins
# A Jacobian takes a gradient for each datum. With more data the weights are too uneven to be worth a trial.
MOST_ANCHOR_DATA = 200
# Every rank holds about twelve arrays of a Jacobian's size.
ANCHOR_NUMBERS = 10_000_000
# The parameter sets that a MODFLOW twin solves at once.
TWIN_VECTOR = 8
# The Gauss-Newton method takes under half of these rounds on a nearly linear model. It has settled once it
# has taken a step of at most one posterior deviation, which leaves a fraction of that.
GAUSS_NEWTON_ROUNDS = 20
SETTLED_STEP = 1.0
# With this further spread, eight pairs of starts miss the basin of a mode that is four deviations out once in
# 200 times.
FURTHER_SPREAD = 2.0
# A step from far away keeps this share of the state.
KEPT_STATE = 0.6
# In normal scores. Draws keep their even weights for a deviation on either side of an anchor. One that is as
# near to a threshold as the second number serves it.
ANCHOR_SPACING = 1.5
NEAR_ANCHOR = 0.4
# So many draws show the directions in which the sheet bends by more than a third. Each is then measured so
# many deviations out on both sides.
CURVATURE_DRAWS = 16
CURVATURE_STEP = 1.5
# Where it bends more, the posterior is over twice as wide as the prior, and far from normal.
MOST_BEND = 0.75
# Broyden's method takes three rounds. Its last step starts from a miss of so many deviations at most, and
# leaves about a quarter of that.
BROYDEN_ROUNDS = 20
SOLVED_MISS = 0.3
# Draws without a solution may lower a probability by about their share.
UNSOLVED_SHARE = 0.03
# If a smaller share of the draws counts, larger weights are likely to have been missed. A few draws show a
# higher share than many. These are two numbers of draws, and the least share for each.
EVEN_DRAWS = ((50, 300), (0.25, 0.1))
# The share of a batch that is spread over all heights, for the curve and against a surprise.
SPREAD_DRAWS = 0.12
# The draws at the mode that go with the usual gradients. They give the evidence to about 6 %.
POSTERIOR_DRAWS = 160
# The first batch of the ladder, which shows whether the weights are even.
FIRST_DRAWS = 64
# Fewer draws in a stage give no error bar, and too few particles for a map.
FEWEST_DRAWS = 128
# Without a `target_cov`, draws aim at this multiple of the chains' error. Theirs would cost half as much
# again.
DRAWS_ERROR = 1.25
# So many draws must count for each threshold: with an exact twin, and with another. The second number is a
# little more than ENOUGH_RUNS. A twin is exact if its scatter and its mismatch add up to less than the last.
EFFECTIVE_DRAWS = (40.0, 60.0)
EXACT_TWIN = 0.005
# Heights are drawn within bins of this width, up to so many normal scores above the last anchor.
HEIGHT_BIN = 0.02
HEIGHTS_BEYOND = 4.0
# Beyond a threshold, their density is the normal one to half of this power. That wastes 4 % of the draws,
# and allows for a heavier tail.
HEIGHT_FLATTENING = 0.8
# With a larger variance of the log weights in the tail, a correction gains more than new anchors cost.
WORTHWHILE_MISMATCH = 0.25
# The ladder is built so many times at most, each with what the model's runs have shown of the last.
MOST_CLIMBS = 3
# Draws reach a likeliest point that lies so many deviations from their own. They then count a third as much.
COVERED_DISTANCE = 1.0
# A plane with a lower cosine to the anchors' is another pathway. The curved sheet turns one by under 30
# degrees.
LIKE_PATHWAY = 0.75
# Of a usual run, for its progress bar and for `check`: the steps, the ladder's draws for one threshold over
# those at the mode, the twin's runs for each draw, and the Jacobians of all starts and anchors.
STEPS_WITH_DRAWS = 18
LADDER_DRAWS = 1.3
RUNS_PER_DRAW = 4
USUAL_JACOBIANS = 150

# == Hamiltonian moves: guided.py
# Two step sizes, and the length of a trajectory at each, in radians. Long steps show that the frame fits, and
# a quarter turn is then enough. Short steps show a curved ridge, which takes longer to cross.
TRAJECTORIES = ((0.5, 0.9), (2.6, 1.7))
# A trajectory has six steps at the first step size, and two at the longest.
FIRST_ANGLE = 0.45
LONGEST_ANGLE = 0.9
# Beyond half of the most steps, a chain's work grows no further: it makes fewer moves instead.
MOST_LEAPS = 64
LONG_LEAPS = MOST_LEAPS // 2
# The rotation between two kicks of the level. It is a third of the step that the level allows by itself.
LEVEL_ANGLE = 0.15
# The frame is widened where the particles' variances exceed its own. These are two medians of that ratio, and
# the power of the ratio that is applied at each. The valleys have a median of 3, and are not widened.
WIDENING = ((6.0, 20.0), (0.0, 0.75))
# The directions over which that median is taken. One or two wide ones are a ridge, which needs no widening.
LEADING_RATIOS = 9
# Each trajectory's step is multiplied by a random factor. These are three probabilities and its quantiles at
# them. The few short steps let a chain leave a stiff place.
STEP_JITTER = ((0.0, 0.1, 1.0), (0.25, 0.8, 1.25))
# The acceptance is above the usual 0.65, and the step grows slowly, since the next target is stiffer.
HAMILTONIAN_ACCEPTANCE = 0.75
STEP_GROWTH = 1.25
# A walk that accepts less than this is made again with a shorter step, up to so many times.
RETRY_BELOW = 0.3
MOST_RETRIES = 4
# No trajectory comes back from so large an error in its energy.
DIVERGED = 1000.0
# The gradients that a frame is made of. They give each curvature to about a third, which the kicks make up.
FRAME_DRAWS = 96
FRAME_DRAWS_PER_DATUM = 6
# With the most, the eigenvalues take a second and the gradients take 160 MB.
MOST_FRAME_DRAWS = 1024
FRAME_NUMBERS = 20_000_000
# A run has some thirty frames. With this limit they take a seventh of its gradients at most.
GRADIENTS_PER_FRAME_DRAW = 200
# A frame gets so many draws for each direction of the last one, so that one that had too few grows.
FRAME_GROWTH = 3
# Directions beyond one for so many draws are noise. Those of less curvature are hardly narrowed.
DRAWS_PER_FRAME_DIRECTION = 2
LEAST_CURVATURE = 0.1
# Directions below this share of the largest curvature are not orthogonal enough, by rounding.
CURVATURE_RANGE = 1e-9

# == Learning a twin from the model's runs: pest_linear.py, pest_freyberg.py
# The most of the budget, and the most runs for each unknown. Further runs add little to a linear fit.
LEARNING_SHARE = 0.45
LEARNING_RUNS_PER_UNKNOWN = 3
# Enough to test a Jacobian, and to find the few groups of parameters that matter most.
FIRST_LEARNING_RUNS = 60
# Each round multiplies the runs so far. It is stretched by up to the second factor, to spare a small last
# one.
LEARNING_GROWTH = 3
LEARNING_OVERSHOOT = 1.6
# An error of this share of the quantity's spread adds under 2 % to that of the estimate.
HARMLESS_SCATTER = 0.05
# With this variance of the log weights, 2 % of the runs count. A chain without a twin does as well.
WORST_LEARNED_MISMATCH = 4.0
# With this scatter, in normal scores, 1 % of the runs count at one in a million.
WORST_LEARNED_SCATTER = 0.45
# With fewer runs, the fit and the estimate would both be noise.
FEWEST_LEARNING_BUDGET = 200

# == Tempering, and corrections of the twin: guided.py --wrong, and answers.py usgs-etsdrt
# Long steps and few moves. Only the evidence depends on them, since a longer walk follows.
TWIN_CESS = 0.5
TEMPERING_MOVES = 3
# Shares of the budget. The first round finds gross errors, and a later one fits some sixty slopes.
FIRST_ROUND_SHARE = 0.03
ROUND_SHARE = 0.1
# So many moves lie between two states on which the model runs, so that those are nearly independent.
MOVES_PER_RUN = 2
# A further round is made only if the last has cut the mismatch to this share. Most runs are left to the tail.
MOST_ROUNDS = 4
ROUND_GAIN = 0.6
# This variance of the log weights leaves 95 % of the runs effective.
HARMLESS_MISMATCH = 0.05
# A run is an outlier at so many times the median squared difference: four deviations even with one datum.
OUTLYING_DISTANCE = 36.0
# The ridge penalties that are tried, from all slopes to none.
CORRECTION_PENALTIES = (1e-4, 0.01, 0.1, 1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e9)
# The prior's widest modes and the state's last components, among which are the scalars. The twin's errors and
# a hidden pathway may depend on these although the data do not.
LEADING_MODES = 48
LAST_COMPONENTS = 16
# The weights that are tried for those, and for the twin's own predictions, beside the data's directions.
MODE_WEIGHTS = (0.0, 0.3, 1.0, 3.0)
PATTERN_WEIGHTS = (0.0, 1.0, 10.0)
# The twin's posterior need not be widened for an error of this share of the data's variance.
NEGLIGIBLE_ERROR = 0.01
# It is widened by so many times the twin's error variance. If all of that is noise, 2 gives the evenest
# weights.
ERROR_INFLATION = 1.5
# Effective runs: the fewest in a round to go on with the twin, and the fewest for an error bar to be
# believed.
FEWEST_EFFECTIVE_RUNS = 2.5
ROUGH_RUNS = 20.0

# == The pilot: guided.py
# The moves and the share of the budget at each level: enough to place the next level, and to see the hazard.
PILOT_MOVES = 6
PILOT_RUNS_SHARE = 0.01
# In normal scores. The levels are narrow, since the scale ahead is only extrapolated.
PILOT_SPACING = 0.7
PILOT_WIDTH = 0.6
# One in 1e15 takes twelve.
MOST_PILOT_LEVELS = 16
# The pilot is stuck once its step is this share of its longest. On a smooth quantity it keeps half or more.
STUCK_STEP = 0.2
# Where gradients are runs of the model, the pilot ends at these shares of them: before and after the search.
PILOT_GRADIENT_SHARES = (2 / 3, 0.85)
# The pilot ends once this share of a level lies beyond the threshold.
ARRIVED_SHARE = 0.4
# The knots of the scale, in normal scores, up to a quantile of the last level. Closer or higher ones are
# noise.
LOWEST_KNOT = -1.5
KNOT_SPACING = 0.9
HIGHEST_KNOT = 0.9
# With this scatter, in normal scores, the twin's ranks have a correlation of a half with the model's.
WORST_SCATTER = 1.0

# == Real runs that wait for those of later levels: busy_ranks.py --twin
# Every rank holds their states, in at most 80 MB.
WAITING_NUMBERS = 10_000_000
# The pilot allows for so many times the twin's error. If that error is a quarter of the spread, no run waits.
ERROR_ALLOWANCE = 4.0

# == The search for modes: reliability.py generated --twins
# One start in five lies in the basin of a mode that is five deviations out. So sixteen starts find it 19
# times in 20. The optimisation takes up to 3 % of the gradients.
GRADIENTS_PER_START = 3000
MODE_STARTS = (16, 32)
# One start in so many is a chain's own state, so that the modes in which the chains are count too.
STARTS_PER_OWN_START = 4
# A mode of twenty precise data takes about forty steps. Each start remembers three vectors for each step.
OPTIMISATION_STEPS = 100
REMEMBERED_STEPS = 10
# A step is at most this share of the distance from the prior's mean.
LONGEST_STEP_SHARE = 0.25
# A start has settled once it can gain less log density than this, which is a third of a deviation from a
# mode.
SETTLED_COST = 0.05
# A start is given up once its steps have been cut to this share, as they are at a kink.
LEAST_CAUTION = 1e-6
# Two minima are distinct if the cost between them rises by so much. Chains cross a lower barrier at once.
BARRIER = 3.0
# Two modes are one if this share of the chains pass between them in one walk.
PASSING_CHAINS = 0.1
# Each mode gets a run of its own. One of a lower weight could not change a probability that a permit asks
# for.
MOST_MODES = 8
LEAST_MODE_WEIGHT = 1e-9
# The starts find each of so many modes about six times. With more, some may have been missed.
MANY_MODES = 4

# == The search for pathways: reliability.py generated --twins, and answers.py
# A pathway or a mode that adds less than this share of a probability is well within its error.
NEGLIGIBLE_PATHWAY = 0.02
# Hits are followed, or raise a warning, if they may stand for this share of a probability.
WORTH_FOLLOWING = 0.1
# The twin's draws bring a negligible pathway to so many deviations, where one draw in seventy reaches it.
TWIN_HIT_DISTANCE = 2.2
# Their number: the fewest still give four hits there, and the most take about 1 % of the usual work.
GRADIENTS_PER_WIDE_DRAW = 60
TWIN_WIDE_DRAWS = (256, 2048)
# One of so many draws starts a descent. The descents then cost about twice as much as the draws.
DRAWS_PER_DESCENT = 16
# Each round of descents has such draws. A later one seldom finds a pathway that matters.
MOST_DESCENT_ROUNDS = 3
# A draw that falls short climbs by at most so many of Newton's steps, of at most so many deviations.
CLIMBING_STEPS = 8
LONGEST_CLIMB = 3.0
# A plane takes three rounds of the descent, and a corner several more for each face.
DESCENT_ROUNDS = 16
# These find the hazard's edge to 2 % of the way, and the next aim lies a little more than that beyond it.
EDGE_BISECTIONS = 6
BEYOND_FACE = 0.03
# A gain of so few deviations changes a pathway's probability by a quarter, which only shares out the chains.
SETTLED_DISTANCE = 0.05
# Two likeliest points with this cosine are about one deviation apart, so one plane serves both.
SAME_PATHWAY = 0.95
# The shares of the way to a likeliest point at which the twin's own progress is noted.
NOTED_SHARES = (0.0, 0.5, 1.0)
# The twin's quantity leads to a pathway if it has made this share of its rise halfway there. The pathway then
# keeps at least a fifth of its due share of the chains.
FOLLOWED_RISE = 0.35
# The draws that give a pathway's probability to about a factor of two, and their range of places about its
# edge.
MEASURING_DRAWS = 128
MEASURED_PLACES = (-2.0, 1.5)
# A hit lies on a plane's pathway if it has come this share of the way to it.
NEAR_PLANE = 0.8
# A draw that falls short would climb to a plane's pathway if it has come this share of the way.
TOWARDS_PLANE = 0.3
# The model's wide draws, as a share of the budget. More than the most add little to how far out they reach.
WIDE_RUNS_SHARE = 0.1
MOST_WIDE_RUNS = 500
# A pathway that leaves so many hits on average leaves none once in twenty times.
HITS_THAT_SHOW = 3.0
# The search leaves this share of the budget to a new pilot and to the levels.
KEPT_FROM_SEARCH = 0.25
# Every rank holds the hits' states.
MOST_KEPT_HITS = 16

# == Learning the plane of a hidden pathway: reliability.py generated --twins, and answers.py
# The runs of a round give the width of the plane's fringe to about a quarter.
PROBE_RUNS = 60
# So many rounds learn a plane in about two hundred features that all matter.
MOST_PROBE_ROUNDS = 24
# Their spread across the plane, in posterior deviations. Runs further from it tell little, and nearer ones
# would not show how wide its fringe is.
PROBE_SPREAD = 0.7
# A wider fringe shows a tilt of over 45 degrees, or a round that has told nothing.
WIDEST_FRINGE = 1.0
# The first round lies about this share short of the hit, with the same spread, so that about half is
# hazardous.
HIT_SPREAD = 0.15
# A plane that a round turns by less than five degrees gains little from another.
SETTLED_COSINE = 0.996
# Most of a hit has nothing to do with its pathway, so each round keeps half as much of it, and after the
# least share none. It keeps twice as much if a smaller share of the last round was hazardous than this.
LEAST_KEPT = 0.25
FEW_HAZARDOUS = 0.15
# With more components than this, a budget could not learn a plane even in a few of them.
MOST_FEATURES = 2000
# A plane that is fitted to few runs can lie absurdly far out. It is brought in to so many deviations.
FARTHEST_EDGE = 10.0
# Deviations by which a plane may miss the likeliest point. With the first, a sixth of the runs there are
# hazardous. The second, with one in forty, must do if the budget is spent or the pathway is negligible.
CLOSE_MISS = 1.0
ROUGH_MISS = 2.0
# The prior spread of the log odds over the posterior. It keeps the weights finite where the runs separate.
LOG_ODDS_SPREAD = 6.0
# Newton's steps for the weights, and the rounds in which their variances are learned.
LOGISTIC_ROUNDS = 12
RELEVANCE_ROUNDS = 6
# A feature's variance counts that of its group like half a run's worth of evidence.
GROUP_EVIDENCE = 0.5

# == The levels and the estimate: guided.py
# In normal scores. Wider levels lower the variance, but fewer of their states count.
LEVEL_SPACING = 0.75
LEVEL_WIDTH = 0.8
# Several times the moves that decorrelate a chain, which leaves enough chains to keep each pathway.
LEVEL_MOVES = 20
# The levels get this share of the budget however exact the twin seems. A difference in 1 % of the states
# shows.
TAIL_RUNS_SHARE = 0.15
# The real runs may add this share of the chains' error. More runs would lower the total by under 3 %.
NEGLIGIBLE_SHARE = 0.25
# The weight of a milder threshold's variance beside the rarest one's, in sharing out the runs.
MILDER_PRIORITY = 0.25
# Shares of the runs. The first is spread evenly, against a twin that misses a pathway. The second goes to the
# last level, for the realisations.
EVEN_SHARE = 0.2
TOP_SHARE = 0.2
# This scatter, in normal scores, is always allowed for, since the pilot has few runs near a threshold.
LEAST_SCATTER = 0.1
# A sweep is made again with the rest of the budget if fewer runs carry it. So many leave an error of 14 %.
ENOUGH_RUNS = 50.0
# The normal score of the rarest level that bounds a threshold. The search can rule out nothing rarer.
RAREST_BOUND = 6.5
# A bound allows for an unseen pathway that needs so many conditions at once. With three, two hundred draws
# would rule out nothing below one in a hundred thousand.
BOUND_CONDITIONS = 2
# The share of the work for that level, if thresholds that were reached have yet to be measured.
BOUND_SHARE = 0.3
# Newton's method for the levels' masses takes about four rounds.
MASS_ROUNDS = 50
# If the guess sums to so many times more over all states than over the runs, too few runs have met it.
LARGEST_GUESS_RATIO = 3.0
# If the twin misjudges less than this share of the real runs, the estimate does not rest on a few of them.
AGREEMENT = 0.02
# So many groups are left out in turn. They give the variance to 30 %, and hold whole families of chains.
CHAIN_GROUPS = 24
# The points of the exceedance curve lie so many normal scores apart, for a smooth plot.
CURVE_SPACING = 0.25
# A run is unforeseen if the model places it higher than the twin by so many normal scores, and by so many
# times the twin's scatter. Normal errors pass the second once in 30,000 times.
UNFORESEEN_RISE = 1.5
UNFORESEEN_SCATTERS = 4.0
# The tail begins at this normal score, above which 7 % of the posterior lie.
TAIL_SCORE = 1.5
# A single unforeseen run may be a slip of the solver.
FEWEST_UNFORESEEN = 2
# A run has jumped if its log weight is so much lower than usual, as with a misfit of eight errors. A warning
# comes if this share of the last level's runs have.
JUMP = 30.0
JUMPED_SHARE = 0.2
# If the most steps turn a state by fewer radians, it stays near its start.
SHORT_TRAJECTORY = 1.0
# A chain has not left its start if the correlation over half of its length is higher.
SLOW_LEVEL = 0.5
# If the twin fails on a larger share of the trajectories, the target reaches to where it fails.
TWIN_FAILURES = 0.01
