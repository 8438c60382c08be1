site_name: jaxcg
site_description: Conjugate gradients for JAX
use_directory_urls: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: true
            show_bases: false
            separate_signature: true
            heading_level: 2
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              # The options of a `@pytree` class are its fields, which static analysis cannot tell.
              warn_unknown_params: false

nav:
  - index.md
  - Tutorials:
      - tutorials/gaussian-process.md
      - tutorials/newton.md
      - tutorials/optax.md
      - tutorials/simulation.md
      - tutorials/curve-fit.md
  - Guides:
      - choosing.md
      - Every solver: [stopping.md, statuses.md, first-call.md, derivatives.md, watching.md]
      - Linear systems: [linear.md, operators.md, preconditioning.md, many-solves.md, constraints-and-modes.md]
      - Optimisation: [minimisation.md, newton.md, sparse-newton.md, fitting.md, optax.md, roots.md]
      - Devices: [gpus.md, devices.md, distributed.md]
      - migrating.md
  - Reference: [api/linear.md, api/operators.md, api/preconditioners.md, api/nonlinear.md, api/adapters.md]
  - Background:
      - how-cg-works.md
      - architecture.md
      - Benchmarks:
          - benchmarks/index.md
          - benchmarks/linear.md
          - benchmarks/simulation.md
          - benchmarks/optimisation.md
          - benchmarks/compilation.md
