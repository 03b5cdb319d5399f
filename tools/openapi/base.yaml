# What docs/api.openapi.json says beyond the .proto files and the commands' schemas. The generator adds
# to an operation that is listed here, and keeps its parameters and its reply.
openapi: 3.1.0
info:
  title: yakgate API
  version: v1
  license: {name: Apache-2.0, identifier: Apache-2.0}
  description: |-
    The REST API of a yakgate gateway.

    - A reply has every required field, even if its value is zero or empty. An object or a time that is unset is null.
    - A later version may add fields to replies and values to enums, so accept those that you do not know.
    - A request with an unknown field or query parameter is refused.
    - A 64-bit integer is a string. A time is in RFC 3339, a duration is seconds with an `s`, as in `1.5s`, and bytes are in base64.
    - A list gives `next_page_token`. Pass it as `page_token` until it is empty.
    - A stream is server-sent events. The reply's `x-events` has the schema of the JSON in each event's data, by the
      event's name. An event without a name is a `message`.
servers:
  - {url: /, description: The gateway that serves this file.}
security:
  - apiKey: []

x-replies:
  - yakgate.api.v1.AgentStatus
  - yakgate.api.v1.CheckStoreResponse
  - yakgate.api.v1.ErrorResponse
  - yakgate.api.v1.QueryResponse

paths:
  /v1/openapi.json:
    get:
      operationId: GetOpenAPI
      description: GetOpenAPI gives this file. It needs no API key.
      security: []
      responses:
        "200":
          description: The OpenAPI description of this gateway's version.
          content:
            application/json:
              schema: {type: object, additionalProperties: true}
        default: {$ref: "#/components/responses/Error"}
  /v1/jobs/{id}/watch:
    get:
      parameters:
        - name: Last-Event-ID
          in: header
          description: The ID of the last `output` event that was handled. It overrides `after_seq`.
          schema: {type: string}
      responses:
        "200":
          description: A `job` event for each change, without `result.output`, and `output` events.
          content: &events
            text/event-stream:
              schema: {type: string}
          x-events:
            job: {$ref: "#/components/schemas/Job"}
            output: {$ref: "#/components/schemas/OutputChunk"}
            error: &error {$ref: "#/components/schemas/ErrorResponse"}
  /v1/events/watch:
    get:
      parameters:
        - name: Last-Event-ID
          in: header
          description: The ID of the last event that was handled. It overrides `cursor`.
          schema: {type: string}
      responses:
        "200":
          description: The events of the log. The ID of each is its cursor.
          content: *events
          x-events:
            message: {$ref: "#/components/schemas/Event"}
            error: *error
  /v1/batches/{id}/watch:
    get:
      responses:
        "200":
          description: The batch as it is, and after each change.
          content: *events
          x-events:
            message: {$ref: "#/components/schemas/Batch"}
            error: *error
  /v1/status:
    get:
      responses:
        "200":
          description: An event for each heartbeat.
          content: *events
          x-events:
            message: {$ref: "#/components/schemas/AgentStatus"}
            error: *error
  /v1/store/check:
    get:
      responses:
        "200":
          description: The report so far, after each partition.
          content: *events
          x-events:
            message: {$ref: "#/components/schemas/CheckStoreResponse"}
            error: *error
  /v1/query:
    post:
      responses:
        # The event stream is not listed under content. A generated client would make the reply a union
        # of both types, and its users could not read `rows` without a cast.
        "200":
          description: |-
            One JSON document, which is sent as the rows arrive. Check its `error`.
            With the header `Accept: text/event-stream`, the reply is the server-sent events of `x-events` instead.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/QueryResult"}
          x-events:
            message: {$ref: "#/components/schemas/QueryResponse"}
            error: *error
  /v1/audit/export:
    get:
      responses:
        "200": &download
          description: The file. If the gateway cannot finish it, the connection breaks.
          content:
            application/octet-stream:
              schema: {type: string, format: binary}
  /v1/backup:
    get:
      responses:
        "200": *download
  # These read the header Idempotency-Key, although their requests have no such field at the top.
  /v1/jobs/preview:
    post: &keyed
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
  /v1/batches/preview: {post: *keyed}
  /v1/key-certificates: {post: *keyed}
  /v1/opamp/agents/{name}/rotate: {post: *keyed}
  /v1/opamp/connections/{name}: {put: *keyed}
  /v1/rotate: {post: *keyed}

webhooks:
  event:
    post:
      operationId: ReceiveEvent
      description: |-
        The gateway posts each event to the URL of a webhook, in the log's order and at least once.
        The request is signed as Standard Webhooks describes.
      security: []
      parameters:
        - name: Webhook-Id
          in: header
          required: true
          description: It is the same when an event is delivered again.
          schema: {type: string, pattern: "^evt_[0-9a-f]+$"}
        - name: Webhook-Timestamp
          in: header
          required: true
          description: When this try was made, in seconds since 1970.
          schema: {type: string, pattern: "^[0-9]+$"}
        - name: Webhook-Signature
          in: header
          required: true
          description: >-
            `v1,` and the base64 of the HMAC-SHA256 of `ID.TIMESTAMP.BODY`. The key is the part of the
            webhook's secret after `whsec_`, decoded from base64.
          schema: {type: string, pattern: "^v1,[A-Za-z0-9+/=]+$"}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/WebhookDelivery"}
      responses:
        2XX: {description: The gateway sends the next event.}
        "410": {description: The gateway disables the webhook.}
        default: {description: "The gateway sends the event again later, and heeds `Retry-After`."}

components:
  securitySchemes:
    apiKey: {type: http, scheme: bearer, description: An API key.}
  parameters:
    IdempotencyKey:
      name: Idempotency-Key
      in: header
      description: >-
        A repeat of the request with the same key does nothing again. The same key with another request is refused.
        Where the request has the field `idempotency_key`, give either, or the same value in both.
      schema: {type: string, minLength: 1}
    Tenant:
      name: Yakgate-Tenant
      in: header
      description: The name or ID of the tenant in which an owner key acts. The default is the key's own tenant.
      schema: {type: string}
    Traceparent:
      name: traceparent
      in: header
      description: A W3C trace context, which makes the call part of the caller's trace.
      schema: {type: string}
  responses:
    Error:
      description: |-
        The call failed, with the status 400, 401, 403, 404, 409, 424, 429, 500, 503 or 504. Branch on `code` and `retryable`.
        After 424, `ERR_OUTCOME_UNKNOWN`, the request may have been carried out.
      headers:
        Retry-After:
          description: How many seconds to wait, where waiting helps.
          schema: {type: integer}
        WWW-Authenticate:
          description: It is `Bearer` with the status 401.
          schema: {type: string}
      content:
        application/json:
          schema: *error
  schemas:
    # TypeScript has no type for "any string but these", so this choice would match a built-in command with wrong
    # args too. The default of args_json prevents that: openapi-typescript makes a property with a default required.
    OtherCommand:
      description: >-
        A command that an agent defines itself, or a built-in one with its args as text.
        `GET /v1/commands?name=AGENT` has the schemas of an agent's commands.
      type: object
      required: [type]
      properties:
        type: {type: string, minLength: 1, maxLength: 64}
        args: {type: object, additionalProperties: true}
        args_json:
          description: The args as JSON text, in place of `args`.
          type: string
          default: ""
      if: {$ref: "#/components/schemas/ArgsAsText"}
      then:
        not: {required: [args]}
      else:
        properties:
          type:
            not: {$ref: "#/components/schemas/BuiltinCommandType"}
    ArgsAsText:
      description: A command whose args are in `args_json`.
      type: object
      required: [args_json]
      properties:
        args_json: {type: string, minLength: 1}
    Double:
      description: A floating-point number. The three values that JSON has no number for are strings.
      oneOf:
        - {type: number, format: double}
        - {type: string, enum: [NaN, Infinity, -Infinity]}
    QueryResult:
      description: The answer to a query.
      type: object
      required: [columns, rows, targets, failed, cut_off, error]
      properties:
        columns:
          description: The first is "agent", the agent's name. There are none if no server answered.
          type: array
          items: {type: string}
        rows:
          description: >-
            Each row has a value for each column. An integer is a JSON number, and may have 64 bits. A blob is in base64,
            and an infinite number is the text "Infinity" or "-Infinity".
          type: array
          items:
            type: array
            items: {type: [string, number, boolean, "null"]}
        targets: {description: How many servers were asked., type: integer, minimum: 0}
        failed:
          description: The servers that did not answer, or that stopped.
          type: array
          items: {$ref: "#/components/schemas/QueryResultHost"}
        cut_off:
          description: The servers whose rows passed a limit.
          type: array
          items: {$ref: "#/components/schemas/QueryResultHost"}
        error:
          description: It is null if every server answered in full.
          oneOf:
            - {$ref: "#/components/schemas/Error"}
            - {type: "null"}
    QueryResultHost:
      description: A server whose answer to a query is not whole.
      type: object
      required: [name, server_id, rows]
      properties:
        name: {type: string}
        server_id: {type: string}
        rows: {description: How many of its rows were sent., type: integer, minimum: 0}
        error: {$ref: "#/components/schemas/Error", description: Why it failed.}
        reason: {description: The limit that left rows out., type: string}
    WebhookDelivery:
      description: The body of a request to a webhook.
      type: object
      required: [type, timestamp, data]
      properties:
        type: {$ref: "#/components/schemas/WebhookEventType"}
        timestamp: {description: When the event happened., type: string, format: date-time}
        data: {$ref: "#/components/schemas/Event"}
