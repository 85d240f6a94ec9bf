site_name: jaxid
site_description: Continuous-time system identification in JAX
theme:
  name: material
  font: false
nav:
  - Start: index.md
  - Your problem:
      - A step test: process.md
      - A log from a plant: identify.md
      - A sweep from an analyser: frequency.md
      - A plant under control: loops.md
      - Equations with unknown constants: nonlinear.md
      - An equation with unknown terms: discover.md
      - Kinetics and dosing: kinetics.md
      - A plant that changes: changing.md
      - A method to study: monte-carlo.md
  - Worked examples:
      - A heater's step test: examples/step-test.md
      - A flawed record from the field: examples/field.md
      - A process that drifts: examples/drift.md
      - An unstable plant in a loop: examples/unstable.md
      - Several inputs and outputs: examples/multivariable.md
      - Error bars by the bootstrap: examples/bootstrap.md
      - A house in the weather: examples/house.md
      - Five rates with no good guess: examples/pinene.md
      - A nonlinear benchmark: examples/nonlinear.md
      - The terms of a circuit: examples/terms.md
      - A heated rod: examples/rod.md
  - Reading files: files.md
  - Working with a fit: fits.md
  - From a model to a controller: control.md
  - When jaxid warns: warnings.md
  - Data and models: data.md
  - Choosing a method: choosing.md
  - Derivatives, and a method of your own: derivatives.md
  - Methods:
      - How identify chooses: methods/identify.md
      - SRIVC: methods/srivc.md
      - RIVC and closed loops: methods/rivc.md
      - Fixed filters: methods/svf.md
      - Output error and input design: methods/coe.md
      - Dead time and missing outputs: methods/delay.md
      - Sagara filters and tracking: methods/sagara.md
      - State space: methods/moli.md
      - Process noise: methods/pem.md
      - Sparse PDA: methods/pda.md
  - Results: results.md
  - Speed and memory: speed.md
  - From MATLAB and CONTSID: matlab.md
  - Architecture: architecture.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            separate_signature: true
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
