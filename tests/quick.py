"""The tests that `pytest -m quick` runs: a few for each layer of the package and for each scheme.

An entry is `FILE::TEST`, which stands for that test's first case, or `FILE::TEST[CASE]`. Together
they should take under 200 s of CPU time, with an empty cache of compiled code.
"""

ON_SEVERAL_RANKS = ["test_cli.py::test_solve_writes_every_output[3]"]

LAYERS = {
    "__main__": ["test_cli.py::test_help_does_not_load_dolfinx"],
    "cli": [
        "test_cli.py::test_sweep_gives_orders_and_goes_on_after_a_failure",
        "test_messages.py::test_the_cause_is_named",
    ],
    "api": ["test_demos.py::test_the_example_in_the_readme"],
    "runs": [
        "test_run.py::test_a_run_reports_exact_figures_and_writes_nothing",
        "test_save.py::test_a_grid_s_solution_opens_and_restarts",
    ],
    "case": [
        "test_case.py::test_bad_input_names_its_key",
        "test_case.py::test_tables_equal_the_expressions_that_they_sample",
        "test_formula.py::test_ufl_and_numbers_agree_on_every_function",
    ],
    "gallery": ["test_case.py::test_a_manufactured_source_is_the_one_derived_by_hand"],
    "devices": [
        "test_equilibria.py::test_one_field_in_every_convention",
        "test_ionosphere.py::test_a_cap_follows_the_dipole_s_lines",
        "test_stellarator.py::test_a_faulty_file_is_refused_by_name",
    ],
    "io": [
        "test_meshes.py::test_every_kind_of_gmsh_file",
        "test_netcdf.py::test_however_it_was_saved_it_has_the_same_values",
        "test_pieces.py::test_a_restart_reads_in_pieces",
        "test_release.py::test_stored_results_open_whole",
        "test_tables.py::test_awkward_forms",
    ],
    "drivers": [
        "test_coupled.py::test_two_linear_equations_converge_to_their_exact_solution",
        "test_radiation.py::test_the_hot_solution_is_found_without_a_guess",
        "test_accuracy.py::test_the_true_error_is_below_it",
        "test_chosen_steps.py::test_a_late_pulse_is_found_by_all_ranks",
        "test_nonlinear.py::test_the_two_point_model",
        "test_time.py::test_an_insulated_domain_keeps_its_heat_with_one_set_up",
    ],
    "post": [
        "test_outputs.py::test_each_output_is_that_of_the_exact_solution",
        "test_solution.py::test_it_has_its_own_values_and_never_writes_to_the_users",
    ],
    "schemes": ["test_solver.py::test_a_new_source_or_value_assembles_no_matrix"],
    "fem": [
        "test_sides.py::test_a_narrow_flux",
        "test_tensor.py::test_bands_multiply_as_the_matrix_does",
    ],
    "linalg": [
        "test_iterations.py::test_a_hall_term_on_cells_30_times_longer_one_way",
        "test_modes.py::test_the_modes_are_exact_where_nothing_varies_along_the_axis",
        "test_options.py::test_petsc_options_win_over_the_presets",
    ],
    "model": [
        "test_netcdf.py::test_a_bad_array_is_named",
        "test_own_forms.py::test_a_restated_problem_is_the_one_stated_on_that_grid",
    ],
    "geometry": [
        "test_geometry.py::test_phi_and_its_fluxes_converge",
        "test_periodic_meshes.py::test_a_case_file_joins_the_sides_that_have_no_condition",
    ],
    "tracing": ["test_traced.py::test_the_triangles_are_qhull_s_in_the_metric"],
    "runtime": ["test_cache.py::test_a_damaged_entry_is_built_again_without_locks"],
    "errors": ["test_solver.py::test_bad_input_names_its_cause"],
    "examples": ["test_cli.py::test_example_never_overwrites_an_edited_case"],
}

SCHEMES = {
    "multigrid": ["test_paper.py::test_errors_are_those_of_the_galerkin_solution"],
    "fixed-point": ["test_paper.py::test_both_forms_of_the_fluctuation_equation_give_the_same_phi"],
    "standard": ["test_paper.py::test_standard_is_right_and_silent_while_well_conditioned"],
    "limit": [
        "test_theorems.py::test_ap_tends_to_the_limit_with_a_fluctuation_of_order_epsilon",
    ],
    "relaxed": ["test_textbook.py::test_lines_heated_between_cold_plates[1e+30]"],
    "galerkin": ["test_silent.py::test_lines_that_drift_slowly_to_a_wall"],
    "micro-macro": [
        "test_micro_macro.py::test_the_smooth_benchmarks",
        "test_micro_macro.py::test_it_hands_over_where_lines_carry_a_large_flux",
    ],
    "surfaces": ["test_tokamak.py::test_a_round_plasma_has_the_parabola_of_a_cylinder"],
    "traced": ["test_traced.py::test_lines_from_a_hot_wall_to_a_cold_one"],
    "sheet": [
        "test_ionosphere.py::test_the_shell_converges_through_the_pole_to_the_textbook_equation",
    ],
}

GROUPS = [ON_SEVERAL_RANKS, *LAYERS.values(), *SCHEMES.values()]
ENTRIES = [entry for group in GROUPS for entry in group]
