site_name: inclusive_vi
site_dir: build/site
use_directory_urls: false # so that the site opens from the disk
hooks: [docs/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, benchmarks, inclusive_vi]

# Paths are from the repository's root. The hooks add each subject's results after its README, and the API reference.
nav:
  - Home: README.md
  - Guides:
      - docs/coming-from.md
      - docs/writing-a-model.md
      - docs/amortised.md
      - docs/new-data.md
      - docs/time-series.md
      - docs/populations.md
      - docs/lightning.md
      - docs/formulas.md
      - docs/hierarchies.md
      - docs/recursions.md
      - docs/large-data.md
      - docs/gaussian-processes.md
      - docs/results.md
      - docs/evidence.md
      - docs/choosing-a-method.md
      - docs/extending.md
      - docs/devices.md
      - docs/parallel.md
  - Reference:
      - docs/command-line.md
      - docs/api.md
      - docs/tables.md
      - docs/diagnostics.md
      - docs/how-a-fit-works.md
      - docs/objectives-and-flows.md
      - docs/control-variates.md
      - docs/formats.md
      - Classes and functions: reference/
  - Benchmarks:
      - benchmarks/README.md
      - benchmarks/speed/README.md
      - benchmarks/accuracy/README.md
      - The papers:
          - benchmarks/naesseth2020/README.md
          - benchmarks/kim2021/README.md
          - benchmarks/dieng2017/README.md
          - benchmarks/jankowiak2022/README.md
          - benchmarks/liu2024/README.md
      - docs/datasets.md
  - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.indexes, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
