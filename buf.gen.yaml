version: v2
inputs:
  - directory: proto
plugins:
  - local: [go, -C, tools/proto, tool, protoc-gen-go]
    out: .
    opt: module=github.com/yakgate/yakgate
  - local: [go, -C, tools/proto, tool, protoc-gen-go-grpc]
    out: .
    opt: module=github.com/yakgate/yakgate
  - local: [go, -C, tools/proto, tool, protoc-gen-grpc-gateway]
    out: .
    opt: module=github.com/yakgate/yakgate
  - local: [go, -C, tools/proto, tool, protoc-gen-openapiv2]
    out: docs
    strategy: all
    opt:
      - allow_merge=true
      - merge_file_name=api
      - json_names_for_fields=false
      - disable_default_errors=true
      - openapi_configuration=../../proto/openapi.yaml # from where the plugin runs
