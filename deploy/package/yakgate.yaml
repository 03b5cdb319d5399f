# Each flag of `yakgate serve --help` is a key here.
data-dir: /var/lib/yakgate

# Other names by which API clients and browsers reach this gateway.
#host: [gateway.example.com]

#agent-listen: ":7443"

# The API, the console and the Replicante endpoint.
#api-listen: ":7444"

# Health and metrics, with no TLS and no key.
#ops-listen: 127.0.0.1:7445

# Jaeger's web interface, for the console's links to traces.
#jaeger-url: http://jaeger.example.com:16686

# Redis, in place of the embedded store. Several gateways need it.
#store: redis://127.0.0.1:6379

# Your own certificate for the API. The user yakgate must be able to read both files.
#api-cert-file: /etc/yakgate/api.pem
#api-key-file: /etc/yakgate/api.key
