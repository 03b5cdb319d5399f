version: v2
inputs:
  - directory: proto
plugins:
  - local: [go, -C, tools/proto, tool, protoc-gen-go]
    out: proto
    opt: paths=source_relative
  - local: [go, -C, tools/proto, tool, protoc-gen-go-grpc]
    out: proto
    opt: paths=source_relative
