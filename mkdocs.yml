site_name: stream-mcdc
site_description: Clustering of categorical data, in batch and on streams
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages can also be opened from disk

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host; Pygments colours the code instead
  navigation_depth: 2

extra_css: [style.css]
hooks: [docs/hooks/commands.py]
exclude_docs: hooks/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., connectors]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Getting started: index.md
  - Tutorials:
      - A table: tutorials/table.md
      - A stream with anomalies: tutorials/stream.md
      - A raw log: tutorials/logs.md
      - A Kafka topic: tutorials/kafka.md
      - A cluster of nodes: tutorials/nodes.md
  - Guides:
      - Choosing settings: settings.md
      - Streams and River: river.md
      - Pictures: plots.md
      - Command line: command-line.md
      - Kafka: kafka.md
      - Compute nodes: nodes.md
      - Scaling and Dask: scaling.md
      - From kmodes, StepMix, DBSTREAM or Drain3: coming-from.md
      - Upgrading: upgrading.md
  - Background:
      - The method: method.md
      - How a stream is learned: stream-method.md
      - The paper rerun: paper.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Python: reference.md
      - Commands and flags: commands.md
      - Kafka fields, metrics and rights: kafka-reference.md
      - Files: files.md
      - Model files and limits: model-files.md
      - Glossary: glossary.md
      - Map of the code: code-map.md
