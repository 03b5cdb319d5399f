# From the repository's root: docker build -f deploy/Dockerfile -t yakgate .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=dev
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -o /out/ \
      -ldflags "-s -w -X github.com/yakgate/yakgate/internal/base/version.stamp=$VERSION" ./cmd/... \
    && mkdir /data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/yakgate /usr/bin/yakgate
COPY --from=build /out/yak-agent /usr/lib/yakgate/yak-agent
COPY --from=build --chown=65532:65532 /data /var/lib/yakgate
ENV YAKGATE_DATA_DIR=/var/lib/yakgate
ENV YAKGATE_PROFILE=/var/lib/yakgate/admin.json
VOLUME /var/lib/yakgate
EXPOSE 7443 7444
ENTRYPOINT ["/usr/bin/yakgate"]
CMD ["serve"]
