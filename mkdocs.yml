site_name: unbraid
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: docstrings.py
extra_css:
  - style.css
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            docstring_options:
              # The signature has every argument, and many calls share their descriptions.
              warn_missing_types: false
            extensions: [docs/docstrings.py]
            filters:
              - "!^_"
              - "^__call__$"
              # Members that the package shares within itself, and that are no promise to users.
              - >-
                !(?x)^(
                anchor | branch_band | branch_values | chain | checked_points |
                degrees_of_freedom | design_matrix | diagnosis | domain_end |
                equation_sections | equation_sides | essential_parameters | evaluate |
                feedback_loop | fitting_points | fitting_task | forecast_function |
                forecast_loop | form_name | free_parameters |
                expressions | formulas | from_expressions | has_fitted_range |
                linked_layers | with_chain | fitted_layers | fixed_sections | function_points |
                circle | knowledge | chi_square | waves |
                function_equations | group_labels | grouping | has_derived_jacobians |
                has_knots | highest_degree | in_order | in_shortest_form | in_usual_form | input_bounds |
                internal_names | is_sound | is_state_space | rest |
                jacobian_at_rest | jacobians_at | kind |
                knot_range | log_masks | log_outputs | mixing_layer | n_probes |
                needs_positive_argument | optional_parameters | parameter_derivatives |
                parameter_names | parameters | part_noun | part_table | part_variables |
                plus_fitted_curve | power_series | prediction_deviations | predictor |
                provenance | rescaled | rescaled_exactly | residual_correlations |
                rounding_error | rounding_rules |
                sampling_check | selection_score | simulate_record |
                simulation_trace | since_version | size_in_words | smooth_parameters |
                split_at_anchor | start_window | tail_error | to_curve | to_document | twin |
                typed_notes | univariate_branches | unscaled | values_at | warned_notes |
                with_coefficients | with_parameters | without_centre
                )$
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Bring data:
      - inputs.md
      - arrays.md
      - sources.md
      - networks.md
      - records.md
  - Fit:
      - simplest.md
      - formulas.md
      - layers.md
      - choosing.md
      - tables.md
      - knowledge.md
      - dynamics.md
      - wide.md
      - blocks.md
      - parallel.md
  - Use the answer:
      - laws.md
      - trust.md
      - plant-logs.md
      - control.md
      - outputs.md
  - Reference:
      - reference.md
      - reference-dynamics.md
      - reference-plot.md
      - reference-classical.md
      - reference-sklearn.md
      - command.md
      - formats.md
  - Methods and measurements:
      - method.md
      - noise.md
      - free-runs.md
      - classical.md
      - benchmarks.md
