version: v2
clean: true
inputs:
  - directory: ../../proto
    paths:
      - ../../proto/pawpaw/attest
      - ../../proto/pawpaw/device
      - ../../proto/pawpaw/plan
      - ../../proto/pawpaw/recipe
plugins:
  - local: protoc-gen-es
    out: src/gen
    opt: [target=ts, import_extension=js]
