version: v2
modules:
  - path: proto
    lint:
      use: [STANDARD]
      except:
        # Methods answer with the resource itself (a Job, an Agent), so that
        # gRPC, REST and `--json` print one shape.
        - RPC_REQUEST_RESPONSE_UNIQUE
        - RPC_RESPONSE_STANDARD_NAME
      ignore_only:
        # The agent protocol fixes these spellings.
        ENUM_VALUE_PREFIX: [proto/yakpanel/agent/v1]
        RPC_REQUEST_STANDARD_NAME: [proto/yakpanel/agent/v1/service.proto]
    breaking:
      use: [FILE]
      ignore_only:
        # The Go packages of these messages are internal, so they are free to move.
        FILE_SAME_GO_PACKAGE: [proto/yakgate/record, proto/yakgate/loongcollector]
  # Imported definitions, printed from Go modules by tools/proto/imports.
  - path: .cache/proto-imports
    lint:
      ignore: [.cache/proto-imports]
