# What docs/api.swagger.json says beyond the .proto files.
openapiOptions:
  file:
    - file: yakgate/api/v1/access.proto
      option:
        info:
          title: yakgate API
          version: v1
          license: {name: Apache-2.0}
        schemes: [HTTPS]
        securityDefinitions:
          security:
            apiKey:
              type: TYPE_API_KEY
              in: IN_HEADER
              name: Authorization
              description: '"Bearer", a space, and an API key.'
        security:
          - securityRequirement:
              apiKey: {}
        responses:
          default:
            description: 'Every failure is {"error": {"code", "message", "retryable", "details"}}.'
            schema:
              jsonSchema:
                ref: .yakgate.api.v1.ErrorResponse
