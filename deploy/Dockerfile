# From the repository's root: docker build -f deploy/Dockerfile --build-arg VERSION=v1.0.0 -t fencepost .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
ARG VERSION=devel
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -o /out/ \
    -ldflags "-s -w -X $(go list -m)/internal/cli.version=$VERSION" ./cmd/cdcworker ./cmd/repair

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
# Nothing outside a container reaches its loopback. Set FENCEPOST_HTTP_ADMIN_TOKEN to hide keys.
ENV PATH=/usr/local/bin FENCEPOST_HTTP_LISTEN=:9455
USER 65532:65532
# Both programs read fencepost.yaml from here, if one is mounted.
WORKDIR /etc/fencepost
EXPOSE 9455
CMD ["cdcworker", "run"]
