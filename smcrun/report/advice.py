"""What to do about each warning, by its code."""

UNKNOWN = "Act on what the message says, and run again."

_MORE_PARTICLES = "Raise `method.particles`, and see that the answer no longer moves."
_RESUME = "Go on with `smcrun resume`; what is shown here is provisional."
_UNUSED = "Look for a misspelt name. Remove the parameter if it is not needed."
_FAILING = (
    "If the best region may be among those points, mend the objective there. Otherwise exclude "
    "them with `bounds` or `constraints`."
)
_READING = "Check that against the file. The `data` section of the config changes how it is read."

# These cast doubt on the answer.
DOUBTS = {
    "limit": "Raise the limit, and go on with `smcrun resume` or run again.",
    "interrupted": _RESUME,
    "no_such_label": "Mend the spelling, since that comparison is false in every row.",
    "divergences": "Change the model as the message says, and run again.",
    # The search
    "found_once": "A better optimum may exist. Allow more evaluations, and try other seeds.",
    "few_searches": "Run again with a higher limit, to let the searches finish.",
    "still_improving": "Run `smcrun refine RUN --clone 3`, or rescale the parameters.",
    "tied_optima": "Treat the point as one of several. A bound or a constraint picks one.",
    "left_best_mode": "Run again with method `auto`, or with more particles.",
    "few_particles": _MORE_PARTICLES,
    "low_acceptance": "Run again with method `auto`, or with more particles.",
    "narrow_start": "Widen `init`, and run again.",
    "default_start": "Give `bounds` or `init` that cover every plausible value, and run again.",
    "samplers_disagree": "Use more particles with `method.algorithm: adaptive`, or method `auto`.",
    "local_update": "Now and then, run `smcrun optimize` on all the rows as a check.",
    "no_bound": "For a bound, use method `auto`.",
    "lucky_draw": "Let the run finish, so that its best point is measured afresh.",
    "unrepeatable": "Set `problem.noisy` to true, and run again.",
    "unbounded": "Keep the search away from that point with `bounds`, or change the model.",
    "rounding_noise": "Rewrite the formula so that large terms do not cancel, or narrow `bounds`.",
    "out_of_range": "Centre or rescale the data, as in `exp(b*(year - 2000))`, and run again.",
    "unexamined": "Run again with a higher limit.",
    "unused_key": "Remove the key, or change what keeps it from applying, and run again.",
    "undefined_values": _FAILING,
    "failed_calls": _FAILING,
    "unused_parameter": _UNUSED,
    "unused_parameters": _UNUSED,
    "possible_footer": "Look at those lines of the file, and set `data.footer`.",
    # Estimates
    "on_bound": "If the limit is only a guess, widen it and run again. If it is real, keep it.",
    "at_infinity": "Do not quote that value. Drop the term, or give it a prior and use `sample`.",
    "not_identified": "Do not quote those values. Fix or drop one of the parameters concerned.",
    "not_smooth": "For the uncertainty of those parameters, use `smcrun sample`.",
    "step": "Quote the interval, not the value. For more on its uncertainty, use `smcrun sample`.",
    "exact_fit": "Check that the response is measured, and not computed from the model.",
    "no_curvature": "For the uncertainty of those parameters, use `smcrun sample`.",
    "no_standard_errors": "Remove the cause, or take the uncertainty from `smcrun sample`.",
    "not_tested": "Fit the model with and without the restriction, and use `smcrun compare`.",
    "short_of_top": "Run again with method `auto`.",
    "poor_fit": "Look at the residuals for a pattern. If there is none, use `problem.weights`.",
    "wide_error_bars": "Check that the bars are one sd each, and that the rows are independent.",
    "loss_scale": "Set `problem.loss_scale` near that sd, and run again.",
    # Posteriors
    "groups_disagree": _MORE_PARTICLES,
    "evidence_unreliable": "Do not use this evidence in a Bayes factor. Raise `method.particles`.",
    "unchecked_posterior": "Run again with method `auto`, or with proper priors.",
    "heavy_tails": "Quote quantiles, not means and sds, or use a prior with lighter tails.",
    "imprecise": "Quote only the digits that the errors support, or set `method.precision`.",
    "missed_mass": "Raise `method.particles`, or rewrite the model so that it has no narrow neck.",
    "slow_mixing": "Run for longer or with more particles, and compare the two answers.",
    "low_efficiency": _MORE_PARTICLES,
    "passes_disagree": _MORE_PARTICLES,
    "weights_collapsed": "Take smaller steps in the power, or use method `auto`.",
    "same_kernel": "Set `method.backward` to `optimal`.",
    "kernel_leaves_support": "Check your backward kernel against `backward: optimal`.",
    "fixed_noise": "Unless that sd is right, set `problem.sigma`, or let `sample` estimate it.",
    # Selection and ratings
    "tied_subsets": "Treat the selection as one of several; subsets.csv lists the others.",
    "largest_size": "Raise `problem.max_size`, and run again.",
    "no_predictive_power": "Do not use this model to predict. Try other predictors or more rows.",
    "rare_terms": "Do not read those coefficients as effects. Mend or remove the rows, and rerun.",
    "collinear": "Use the model to predict, and do not interpret single coefficients.",
    "thin_grades": "Use a larger panel or fewer grades.",
    # Series
    "noisy_likelihood": "Raise `method.state_particles`, and look for outliers in the data.",
    "undefined_density": "Mend the model's `log_density` where it gives NaN.",
    "units": "Check the column, and set `problem.units` to match it.",
    "zero_returns": "Remove the rows on which nothing was traded, and run again.",
    "uneven_time": "Add an empty row for each step that is missing, and run again.",
    "repeated_rows": "Make sure that those rows are new: counted twice, they overstate precision.",
}

# These say what was done.
NOTES = {
    "implicit_parameters": "Nothing, if each is meant as a parameter and is no misspelt column.",
    "negative_index": "Nothing, if you meant to count from the last row.",
    "category_order": "Nothing, if that is the order that the arguments assume.",
    "start_not_used": "Give an `init` that is feasible, or remove it.",
    "all_fixed": "Remove `fixed` from a parameter to search over it.",
    "valley_followed": "Nothing. Centred data, or `scale: log`, would make the search easier.",
    "improper_prior": "Give every parameter a proper prior if you need the evidence.",
    "post_selection": "Judge the model on rows that it has not seen, as `size: cv` does.",
    "refitted": "Nothing: the answer is that for all the rows.",
    "damaged_checkpoint": "Nothing: the lost work was done again. Check the disk.",
    "other_version": "Nothing, unless the run must be repeated digit for digit.",
    "not_compiled": "Nothing, unless it is too slow: then remove what the message names.",
    "no_forecast": "For a forecast, add rows with the covariates and an empty response.",
    "simulated_panel": "Give your own panel with `--data`.",
    "withdrawn_removed": "Nothing, if withdrawals say nothing of a rating.",
    "no_default_rates": "Add a column D to the target if default rates should be fitted too.",
    "rows_dropped": "If the gaps are not at random, the answer may be biased: fill them in.",
    "cells_filled": "Check that those values suit the columns, or fill the cells yourself.",
    "missing_observations": "Nothing, if they are missing at random.",
    "rows_sorted": "Check that the column is the time of each row.",
    "numbers_as_dates": "Nothing, if they are dates. If not, set `problem.time` to false.",
    "event_level": "If the other level is the event, set `problem.event`.",
    "reference_levels": "Read each coefficient as a difference from that level.",
    "text_encoded": "Check that none of them is a column of numbers with a stray word in it.",
    "levels_merged": "Check that those spellings do mean the same.",
    "dates_as_days": "Read their coefficients as per day.",
    "column_left_out": "Nothing, unless you expected that column to vary.",
    "data_percent": "Read the estimates on that scale.",
    "data_encoding": "Set `data.encoding` if any name looks wrong.",
    "data_sheet": "Set `data.sheet` if the data are on another.",
    "data_header": _READING,
    "data_footer": _READING,
    "data_units": _READING,
    "data_remarks": _READING,
    "data_short_rows": _READING,
    "data_row_numbers": _READING,
    "data_blank_lines": _READING,
}
