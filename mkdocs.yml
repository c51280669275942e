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
            filters: ["!^_", "^__call__$"]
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
      - choosing.md
      - tables.md
      - dynamics.md
      - blocks.md
      - parallel.md
  - Use the answer:
      - laws.md
      - trust.md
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
