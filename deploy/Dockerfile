# Both commands, for the simulated platform. From the project's root:
#   docker build -f deploy/Dockerfile -t pawpaw .
# This file has been parsed and its build step run by hand. No container engine has built it.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /out/bin/ ./cmd/pawpaw ./cmd/pawpaw-enclave && mkdir /out/empty

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/ /bin/
COPY --from=build --chown=65532:65532 /out/empty /data
COPY --from=build --chown=65532:65532 /out/empty /tmp
ENV PATH=/bin
USER 65532:65532
WORKDIR /data
CMD ["pawpaw", "--help"]
