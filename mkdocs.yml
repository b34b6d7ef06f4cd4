site_name: zdeep
site_description: Partition-function reinforcement learning that says how wrong it is
site_dir: build/site
use_directory_urls: false  # so that the site also opens from disk
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, examples, zdeep]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes]

validation:  # --strict fails on a warning
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-svg.min.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:  # in the order of the README's table
  - Home: index.md
  - tutorial.md
  - your-own-problem.md
  - alternatives.md
  - concepts.md
  - How it trains: training.md
  - grade.md
  - environments.md
  - gymnasium.md
  - puzzles.md
  - random-worlds.md
  - pomdps.md
  - solving.md
  - rewards.md
  - files.md
  - runs.md
  - clusters.md
  - tensorboard.md
  - configuration.md
  - api.md
  - Reference:
      - reference/index.md
      - reference/training.md
      - reference/agent.md
      - reference/env.md
      - reference/envs.md
      - reference/exact.md
      - reference/rewards.md
      - reference/formats.md
      - reference/functional.md
      - reference/classic.md
      - reference/errors.md
  - Classic methods: classic.md
  - The papers: papers.md
  - benchmarks.md
  - scaling.md
  - CHANGELOG.md
  - CONTRIBUTING.md
  - architecture.md
