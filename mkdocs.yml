site_name: cascadespin
site_description: Invisible momenta and spins in cascade decays at hadron colliders
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Getting started: index.md
  - Guides:
      - topologies.md
      - methods.md
      - input.md
      - detector.md
      - delphes.md
      - observables.md
      - generator.md
      - statistics.md
      - spin-states.md
      - top-pairs.md
      - couplings.md
      - taus.md
      - masses.md
      - analysis.md
      - plots.md
      - scaling.md
  - Checks:
      - validation.md
      - paper.md
      - performance.md
  - Reference:
      - cli.md
      - config.md
      - outputs.md
      - python.md
      - reference.md
