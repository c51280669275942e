site_name: unbraid
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - tables.css
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - inputs.md
      - arrays.md
      - outputs.md
      - sources.md
      - tables.md
      - dynamics.md
      - records.md
      - blocks.md
      - networks.md
      - choosing.md
      - trust.md
      - parallel.md
  - Reference:
      - reference.md
      - command.md
      - formats.md
      - classical.md
  - Methods and measurements:
      - method.md
      - search.md
      - noise.md
      - free-runs.md
      - scoreboards.md
      - benchmarks.md
