version: v2
managed:
  enabled: true
  override:
    - file_option: go_package_prefix
      value: github.com/pawpaw-fa/pawpaw/proto
plugins:
  - local: protoc-gen-go
    out: .
    opt: paths=source_relative
  - local: protoc-gen-connect-go
    out: .
    opt: [paths=source_relative, package_suffix]
