"""The words of PEST, PEST_HP and PEST++: sections, control variables, options and columns.

Each is in one of three classes. The readers obey those that are UNDERSTOOD. Those that are HARMLESS only
steer another program's search, its workers or its output. Those that are UNSUPPORTED could change the answer,
so `case/pest/review.py` refuses them, like a word that is in no class. A section is written with its star.
"""

from typing import Literal, NamedTuple

_SPELLINGS = {
    "parcov": "parameter_covariance parcov_filename",
    "obscov": "observation_covariance obscov_filename",
    "forecasts": "predictions",
    "base_jacobian": "base_jacobian_filename",
    "ies_par_en": "ies_parameter_ensemble ies_par_csv ies_parameter_csv",
    "ies_obs_en": "ies_observation_ensemble ies_obs_csv ies_observation_csv",
    "ies_weights_en": "ies_weights_ensemble ies_weight_ensemble ies_weight_en",
    "opt_dec_var_groups": "opt_decision_variable_groups",
    "opt_ext_var_groups": "opt_external_variable_groups",
    "opt_obj_func": "opt_objective_function",
}
_ALIASES = {alias: name for name, aliases in _SPELLINGS.items() for alias in aliases.split()}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _sections(text: str) -> frozenset[str]:
    return frozenset(f"* {' '.join(name.split())}" for name in text.split(","))


UNDERSTOOD = _sections(
    """control data, control data keyword, parameter data, observation groups, observation data,
    model command line, model input/output, model input, model output, prior information"""
) | _words(
    """npar nobs ntplfle ninsfle precis single double pestmode estimation regularisation regularization
    prediction parcov obscov par_sigma_range forecasts base_jacobian tie_by_group ies_enforce_bounds
    ies_par_en ies_obs_en ies_csv_by_reals additional_ins_delimiters tpl_force_decimal fill_tpl_zeros
    forgive_unknown_args"""
)

_HARMLESS_SECTIONS = _sections(
    """parameter groups, singular value decomposition, lsqr, automatic user intervention, sensitivity reuse,
    derivatives command line, predictive analysis, regularisation, regularization, pareto,
    randomized jacobian, randomised jacobian, simultaneous parameter increments"""
)
_SWITCHES = _words(
    """restart point obsreref lamforgive derforgive aui auid senreuse boundscale jcosave verboserec jcosaveitn
    reisaveitn parsaveitn parsaverun rrfsave memsave linreg continue"""
)
_CONTROL_VARIABLES = _words(
    """rstfle npargp nprior nobsgp maxcompdim derzerolim dpoint numcom jacfile messfile rlambda1 rlamfac
    phiratsuf phiredlam numlam jacupdate relparmax facparmax facorig iboundstick upvecbend absparmax phiredswh
    noptswitch splitswh doaui dosenreuse noptmax phiredstp nphistp nphinored relparstp nrelpar phistopthresh
    lastrun phiabandon icov icor ieig ires svdmode maxsing eigthresh eigwrite phimlim phimaccept fracphim
    wfinit wfmin wfmax nonlinreg regcontinue wffac wftol iregadj noptregadj regweightrat regsingthresh
    run_slow_fac run_abandon_fac win_mrun_hours uptestmin uptestlim jcowarnthresh jcozerothresh zerosenval
    hardstophours softstophours reg2measrat orr_not_first"""
)
_GENERAL_OPTIONS = _words(
    """max_n_super super_eigthresh super_eigthres n_iter_base n_iter_super svd_pack super_relparmax
    max_super_frz_iter max_run_fail max_reg_iter lambdas lambda_scale_fac iteration_summary der_forgive
    uncertainty hotstart_resfile overdue_resched_fac overdue_giveup_fac overdue_giveup_minutes
    yamr_poll_interval condor_submit_file jac_scale upgrade_augment upgrade_bounds auto_norm mat_inv
    global_opt moea_name debug_parse_only parse_only ensemble_output_precision save_binary save_dense
    preemption_poll_interval_minutes reg_use_achievable_target random_seed rand_seed save_all_runs
    debug_check_par_en_consistency check_tplins num_tpl_ins_threads opt_coin_log opt_skip_final opt_stack_size
    opt_obs_stack opt_use_robust opt_risk opt_iter_derinc_fac opt_direction opt_iter_tol opt_recalc_fosm_every
    opt_recalc_chance_every opt_include_bnd_pi opt_chance_points opt_chance_schedule da_hotstart_cycle
    da_stop_cycle da_use_simulated_states da_noptmax_schedule"""
)
# A restart's ensembles are of a later iteration, and leave the prior what it was.
_SMOOTHER_OPTIONS = _words(
    """restart_parameter_ensemble restart_par_en restart_observation_ensemble restart_obs_en obs_restart_csv
    observation_restart_csv use_approximate_solution use_approx lambda_mults init_lam initial_lambda
    subset_size reg_factor reg_fac verbose_level use_prior_scaling num_reals bad_phi bad_phi_sigma
    include_base add_base use_empirical_prior group_draws save_binary localizer accept_phi_fac lambda_inc_fac
    lambda_dec_fac save_lambda_en save_lambda_ensembles subset_how localize_how num_threads autoadaloc
    autoadaloc_sigma_dist autoadaloc_indicator_pars enforce_chglim center_on no_noise save_rescov
    pdc_sigma_distance use_mda mda_init_fac mda_dec_fac loc_type localization_type upgrades_in_memory
    ordered_binary multimodal_alpha multimodal_weight_exponent multimodal_phi_weight localizer_forgive_missing
    localizer_forgive_extra phi_factors_by_real n_iter_mean n_iter_reinflate reinflate_factor
    reinflate_num_reals update_by_reals run_realname use_phi_lambda_iters"""
)
HARMLESS = (
    _HARMLESS_SECTIONS
    | _SWITCHES
    | {f"no{switch}" for switch in _SWITCHES}
    | _CONTROL_VARIABLES
    | _GENERAL_OPTIONS
    | {f"ies_{option}" for option in _SMOOTHER_OPTIONS}
)
_HARMLESS_FAMILIES = ("glm_", "gsa_", "de_", "mou_", "sqp_", "sweep_", "panther_", "ies_debug_")


class Unsupported(NamedTuple):
    """`needs` is what the project must have for the word to matter."""

    reason: str
    remedy: str
    needs: Literal["nothing", "data", "weights as errors", "tied parameters"] = "nothing"


_WEIGHTS = Unsupported(
    "replaces the weights, which count as 1 / standard error here",
    "Give each group's error in model.std",
    "weights as errors",
)
_DECISIONS = Unsupported(
    "names decision variables, which would count as uncertain here", "Make those parameters fixed"
)
_CONSTRAINTS = Unsupported(
    "names goals of an optimisation, which would count as data here", "Give those a weight of 0", "data"
)
_CYCLES = Unsupported(
    "belongs to the cycles of PESTPP-DA, while the model runs in one piece here",
    "Use a control file for the whole period",
)
_COMPUTED = Unsupported(
    "belongs to PEST_HP's secondary and file parameters", "Let the model's command compute or copy those"
)
UNSUPPORTED = {
    "ies_phi_factor_file": _WEIGHTS,
    "ies_weights_en": _WEIGHTS,
    "ies_drop_conflicts": Unsupported(
        "drops the data that the prior cannot match, while all count here",
        "Give a weight of 0 to those in PESTPP-IES's .pdc.csv file",
        "data",
    ),
    "enforce_tied_bounds": Unsupported(
        "holds tied parameters within their own bounds, while only their parents' count here",
        "Narrow the parents' bounds",
        "tied parameters",
    ),
    "opt_dec_var_groups": _DECISIONS,
    "opt_ext_var_groups": _DECISIONS,
    "mou_dv_population_file": _DECISIONS,
    "sqp_dv_en": _DECISIONS,
    "opt_obj_func": _CONSTRAINTS,
    "opt_constraint_groups": _CONSTRAINTS,
    "opt_std_weights": _CONSTRAINTS,
    "mou_objectives": _CONSTRAINTS,
    "opt_par_stack": Unsupported(
        "names an ensemble that may be the prior or a posterior", "Name a prior one in model.ies_par_en"
    ),
    "da_parameter_cycle_table": _CYCLES,
    "da_observation_cycle_table": _CYCLES,
    "da_weight_cycle_table": _CYCLES,
    "nparsec": _COMPUTED,
    "nequation": _COMPUTED,
    "nparfile": _COMPUTED,
    "fileparfile": _COMPUTED,
    "* file parameters": _COMPUTED,
    "* distribution files": _COMPUTED,
    "* svd assist": Unsupported(
        "makes the parameters super parameters, whose bounds are no prior", "Name the base control file"
    ),
    "pareto": Unsupported(
        "mode varies the weights of a group that holds no measurements",
        "Give that group a weight of 0",
        "data",
    ),
    # Columns of the external tables.
    "cycle": _CYCLES,
    "state_par_link": _CYCLES,
    "drop_violations": Unsupported(
        "makes a limit strict, while it is as uncertain as its standard error here",
        "Give those limits a small error in model.std",
        "data",
    ),
    "link_to": Unsupported("gives observations a common error", "State their covariance in obscov", "data"),
}
UNSUPPORTED_COLUMNS = ("cycle", "state_par_link", "drop_violations", "link_to")


def is_harmless(name: str) -> bool:
    return name in HARMLESS or (name.startswith(_HARMLESS_FAMILIES) and name not in UNSUPPORTED)


def is_known(name: str) -> bool:
    return name in UNDERSTOOD or name in UNSUPPORTED or is_harmless(name)


def usual_name(word: str) -> str:
    """Return the name under which a word is classed. PEST++ takes da_ for ies_ in any option."""
    name = _ALIASES.get(word.lower(), word.lower())
    if name.startswith("da_") and is_known(twin := usual_name(f"ies_{name.removeprefix('da_')}")):
        return twin
    return name
