# The manual's site. `make docs` builds it with Zensical, which reads MkDocs' settings.
site_name: smcrun
site_description: Global optimisation and statistical inference by Sequential Monte Carlo
use_directory_urls: false

theme:
  # The reader's own fonts, so that a page asks no other host for anything.
  font: false
  icon:
    logo: lucide/chart-scatter
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - navigation.top
    - search.highlight
    - toc.follow
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [images/site.css]

validation:
  links: {not_found: warn, anchors: warn}

# Only what GitHub's Markdown has too, since the pages are also read in the repository.
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/optimum.md
      - tutorials/fit.md
      - tutorials/posterior.md
      - tutorials/notebook.md
  - Recipes:
      - Optimising:
          - recipes/functions.md
          - recipes/programs.md
          - recipes/portfolios.md
          - recipes/orderings.md
          - recipes/ratings.md
      - Fitting models:
          - recipes/curves.md
          - recipes/logistic.md
          - recipes/counts.md
          - recipes/censored.md
          - recipes/groups.md
          - recipes/mixtures.md
          - recipes/subsets.md
      - Change over time:
          - recipes/time-series.md
          - recipes/hidden-states.md
          - recipes/volatility.md
          - recipes/equations.md
      - After a fit:
          - recipes/prediction.md
          - recipes/comparison.md
          - recipes/new-rows.md
      - Large jobs:
          - recipes/long-runs.md
          - recipes/clusters.md
      - From other tools:
          - recipes/from-scipy.md
          - recipes/from-lmfit.md
          - recipes/from-stan.md
  - Explanation:
      - explanation/optimization.md
      - explanation/sampling.md
      - explanation/likelihoods.md
      - explanation/errors.md
      - explanation/choosing.md
      - explanation/papers.md
  - Reference:
      - reference/index.md
      - What you write:
          - reference/commands.md
          - reference/config.md
          - reference/language.md
          - reference/distributions.md
          - reference/functions.md
          - reference/data.md
          - reference/python.md
      - What you get:
          - reference/warnings.md
          - reference/results.md
          - reference/reports.md
          - reference/limits.md
          - reference/glossary.md
      - Each kind of job:
          - reference/objectives.md
          - reference/priors.md
          - reference/posteriors.md
          - reference/standard-errors.md
          - reference/fits.md
          - reference/random-effects.md
          - reference/state-space.md
          - reference/equations.md
          - reference/prediction.md
          - reference/subsets.md
          - reference/ratings.md
          - reference/programs.md
          - reference/running.md
          - reference/methods.md
  - Benchmarks:
      - Optimisation: benchmarks/optimizing.md
      - The model compiler: benchmarks/models.md
      - Posteriors and evidence: benchmarks/posterior.md
      - Likelihoods: benchmarks/likelihoods.md
      - Coverage of intervals: benchmarks/fits.md
      - Coverage of predictions: benchmarks/prediction.md
      - Random effects: benchmarks/random-effects.md
      - State-space models: benchmarks/state-space.md
      - Differential equations: benchmarks/equations.md
      - Choosing variables: benchmarks/selection.md
      - Subsets and orderings: benchmarks/combinatorial.md
      - Rating cutoffs: benchmarks/ratings.md
      - PSMCO: benchmarks/psmco.md
      - Workers and resuming: benchmarks/long-runs.md
      - Published experiments: benchmarks/papers.md
  - Contributing:
      - architecture.md
      - contributing.md
