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
            show_source: false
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
  - choosing.md
  - Linear systems: [linear.md, operators.md, preconditioning.md, many-solves.md]
  - Optimisation: [minimisation.md, newton.md, fitting.md, optax.md]
  - roots.md
  - sparse-newton.md
  - Every solver: [derivatives.md, statuses.md, watching.md, devices.md, distributed.md]
  - migrating.md
  - how-cg-works.md
  - architecture.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/design-step.md
      - benchmarks/stencil.md
      - benchmarks/trust.md
      - benchmarks/first-call.md
      - benchmarks/networks.md
      - benchmarks/iteration.md
      - benchmarks/preconditioners.md
      - benchmarks/many-solves.md
      - benchmarks/precision.md
      - benchmarks/minimisers.md
      - benchmarks/newton.md
      - benchmarks/sparse-newton.md
      - benchmarks/roots.md
      - benchmarks/fitting.md
      - benchmarks/training.md
      - benchmarks/scaling.md
      - benchmarks/communication.md
      - benchmarks/accelerators.md
      - benchmarks/drop-ins.md
  - API: [api/linear.md, api/operators.md, api/preconditioners.md, api/nonlinear.md, api/adapters.md]
