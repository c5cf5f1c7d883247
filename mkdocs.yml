site_name: keras-minn
site_description: Fast surrogates of finite element simulations, in Keras
strict: true
use_directory_urls: false  # so that the built manual opens from disk

theme:
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Start: [getting-started.md, own-data.md, campaigns.md, surrogates.md, outputs-and-time.md, shapes.md, validation.md, trust.md, study.md, explore.md, deployment.md]
  - Build by hand: [method.md, meshes.md, problems.md, networks.md, supports.md, uq.md]
  - Long runs: [resuming.md, scaling.md]
  - Results: [paper.md, performance.md]
  - Reference: [command-line.md, formats.md, api-fem.md, api-keras-minn.md, architecture.md]

validation:
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(build|call|compute_output_shape|get_config|from_config|to_arrays|from_arrays)$"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
