site_name: jaxsim
site_description: Simulation-based estimation on JAX
# The built manual opens straight from the disk.
use_directory_urls: false
exclude_docs: /tools/
not_in_nav: /notebooks/
hooks: [docs/tools/hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # A docstring describes only the arguments that need it, and often without a type.
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_", "!^(program|simulator|specify)$"]
            inherited_members: true
            line_length: 96
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Getting started: index.md
  - Coming from another package: migrating.md
  - Notebooks: notebooks.md
  - Data and formulas: data.md
  - Models:
      - logit.md
      - nested.md
      - latent-class.md
      - hybrid.md
      - Probit and Tobit: probit.md
      - panels.md
      - systems.md
      - own-models.md
      - moments.md
      - structural.md
      - recipes.md
  - Estimation:
      - fitting.md
      - methods.md
      - simulation.md
  - After the fit:
      - effects.md
      - checking.md
      - reporting.md
  - Arrays and devices:
      - arrays.md
      - simulators.md
      - distributions.md
      - scale.md
      - gpu.md
  - benchmarks.md
  - architecture.md
  - Reference:
      - api/data.md
      - api/models.md
      - api/structural.md
      - api/fitting.md
      - api/errors.md
      - api/plots.md
      - api/datasets.md
      - api/estimators.md
      - api/solvers.md
      - api/simulators.md
      - api/draws.md
      - api/normal.md
