site_name: emjax
site_description: EM from a complete-data log-likelihood, on JAX
strict: true
use_directory_urls: false
site_dir: build/site
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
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
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - First steps: index.md
  - Modelling:
      - posteriors.md
      - constraints.md
      - data.md
      - analysis.md
      - sequences.md
      - composed.md
      - multilevel.md
      - correlated.md
      - ode.md
      - models.md
      - numpyro.md
  - Fitting:
      - methods.md
      - status.md
      - inference.md
      - predictions.md
      - plots.md
      - transforms.md
      - scale.md
      - gpu.md
      - files.md
  - Background:
      - coming-from.md
      - performance.md
      - limits.md
      - architecture.md
  - API:
      - api/fitting.md
      - api/inference.md
      - api/derivatives.md
      - em.posteriors: api/posteriors.md
      - em.constraints: api/constraints.md
      - em.effects: api/effects.md
      - em.methods: api/methods.md
      - em.models: api/models.md
      - em.plot: api/plot.md
      - emjax.sklearn: api/sklearn.md
      - em.datasets: api/datasets.md
      - em.validation: api/validation.md
