site_name: epibatch
site_description: A batch engine for epidemic models
use_directory_urls: false
theme:
  # The system's fonts, so that a page fetches nothing from elsewhere.
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
nav:
  - Home: index.md
  - Getting started:
      - getting-started/installing.md
      - getting-started/first-sweep.md
      - getting-started/tutorial.md
      - getting-started/from-other-tools.md
  - lviv.md
  - Guides:
      - guides/models.md
      - guides/sweeps.md
      - guides/interventions.md
      - guides/zones.md
      - guides/axes.md
      - guides/engines.md
      - guides/analysis.md
      - guides/inputs.md
      - guides/fitting.md
      - guides/reports.md
      - guides/streams.md
      - guides/posteriors.md
      - guides/particles.md
      - guides/abc.md
      - guides/forecasting.md
      - guides/nowcasts.md
      - guides/scenarios.md
      - guides/plans.md
      - guides/series.md
      - guides/spins.md
      - guides/publications.md
      - guides/notebooks.md
      - guides/clusters.md
      - guides/gpus.md
  - Reference:
      - reference/scenario.md
      - reference/keys.md
      - reference/commands.md
      - reference/python.md
      - reference/store.md
      - reference/likelihoods.md
      - reference/methods.md
      - reference/glossary.md
      - reference/sources.md
      - architecture.md
  - Validation:
      - reference/accuracy.md
      - reference/benchmarks.md
      - reference/reproduction.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.venv/source]
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
